"""A pool's page, one view for each of its tabs."""

from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db.models import QuerySet
from django.utils import timezone
from django.utils.functional import cached_property

from desk import charts, usage_history
from desk.figures.courses import courses
from desk.figures.ladder import ladder
from desk.figures.utilisation import Utilisation
from desk.templatetags.desk import amount
from desk.views import filters
from desk.views.base import Facts, Page
from positions import calendar, visibility
from positions.models import Order
from positions.orders import archive, history
from positions.pools import lookup
from positions.rules import limits
from positions.rules.dates import business_date

_LATEST = 5


class PoolPage(Page):
    section = "overview"
    poll_seconds = 2
    tabs = [
        ("pool", "Position"),
        ("pool-settlement", "Settlement"),
        ("pool-orders", "Live orders"),
        ("pool-rejections", "Rejections"),
        ("pool-fills", "Fills"),
        ("pool-history", "History"),
        ("pool-what-if", "What if"),
    ]

    @cached_property
    def standing(self) -> Utilisation | None:
        return self.from_runtime(lambda: Utilisation.now(self.pool))

    def tab_facts(self) -> Facts:
        raise NotImplementedError

    def facts(self) -> Facts:
        above = lookup.subtree(self.caller.pool).filter(pk__in=self.pool.path[:-1])
        return {
            "pool": self.pool,
            "ancestors": above.order_by("path").values_list("name", flat=True),
            "standing": self.standing,
            "today": calendar.today(),
            **self.tab_facts(),
        }

    def orders(self) -> QuerySet[Order]:
        # A poll leaves the copying to the worker, which is at most a second behind.
        if not self.is_htmx:
            self.from_runtime(history.freshen)
        return filters.orders_of(self.pool)

    def present(self, rows: list[Order]) -> list[history.PastOrder]:
        orders = [history.present(row) for row in rows]
        shown = visibility.reasons((order.reasons for order in orders), self.caller)
        for order, reasons in zip(orders, shown, strict=True):
            order.reasons = reasons
        return orders


class PositionTab(PoolPage):
    template = "desk/pool/position.html"

    def tab_facts(self) -> Facts:
        now, yesterday = timezone.now(), calendar.date_by_clock() - timedelta(days=1)
        opened = business_date.end_of(yesterday, settings.ROLL_TIME, settings.ROLL_ZONE)
        steps = usage_history.steps(self.pool.pk, opened)
        tightest = self.standing and self.standing.tightest
        if tightest and tightest.percent is not None and (steps or tightest.percent):
            steps.append((now, tightest.percent))
        still_open = visibility.alerts(self.pool.name).filter(acknowledged_at=None)
        return {
            "bars": self.standing and charts.long_short_bars(self.standing.lines),
            "others": self.standing and _limits_without_a_gauge(self.standing),
            "usage": steps and charts.usage_chart(steps, now),
            "peak": max((percent for _, percent in steps), default=0),
            "waiting": visibility.approvals(self.pool.name).filter(status="pending").count(),
            "alerts": still_open.order_by("-pk")[:_LATEST],
            "fills": filters.fills_of(self.pool).order_by("-pk")[:_LATEST],
            "rejections": self.present(list(self.orders().filter(accepted=False).order_by("-pk")[:_LATEST])),
        }


def _limits_without_a_gauge(standing: Utilisation) -> list[tuple[str, str, str]]:
    with_gauge = {gauge.code for gauge in standing.gauges}
    return [
        (limit.setting, _figure(limit, given), limit.remark(given))
        for limit, given in limits.given_in(standing.limits)
        if limit.code not in with_gauge
    ]


def _figure(limit: limits.Limit, given: Any) -> str:
    """Products have none, and are named in their remark."""
    figure = limit.figures(given, ()).get("")
    return "" if figure is None else amount(figure, min(limit.decimals, 2))


class SettlementTab(PoolPage):
    template = "desk/pool/settlement.html"
    # It sums every fill that counts.
    poll_seconds = 10

    def tab_facts(self) -> Facts:
        today = calendar.today()
        found = ladder(self.pool, today)
        downsides = [found.now["downside"], *(rung.after["downside"] for rung in found.rungs)]
        return {
            "ladder": found,
            "highest": max(downsides),
            "courses": [(one, charts.course_chart(one)) for one in courses(self.standing, found, today)]
            if self.standing
            else [],
        }


class OrdersTab(PoolPage):
    template = "desk/pool/orders.html"
    filter_class: type[filters.OrderFilter] = filters.LiveOrderFilter

    def tab_facts(self) -> Facts:
        page = self.filter_class(self.request.GET).page(self.orders())
        orders = self.present(page["rows"])
        numbered = [
            (row.pk, order, row.remembered_on == archive.WHILE_LIVE)
            for row, order in zip(page["rows"], orders, strict=True)
        ]
        return page | {"rows": orders, "numbered": numbered}


class RejectionsTab(OrdersTab):
    template = "desk/pool/rejections.html"
    filter_class = filters.RejectionFilter


class FillsTab(PoolPage):
    template = "desk/pool/fills.html"

    def tab_facts(self) -> Facts:
        query = filters.FillFilter(self.request.GET)
        page = query.page(filters.fills_of(self.pool))
        if day := query.cleaned_data.get("as_of"):
            self.poll_seconds = 0
            page |= {"as_of": day, "past": Utilisation.as_of(self.pool, day)}
        return page
