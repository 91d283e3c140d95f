from django import forms
from django.conf import settings
from django.core.paginator import Paginator
from django.db.models import Max, Min
from django.utils import timezone

from common.errors import Unavailable
from desk.figures import tree
from desk.figures.first_steps import first_steps
from desk.views.base import ROWS_PER_PAGE, Facts, Page
from feeds import health
from feeds.models import Feed
from positions import calendar, visibility
from positions.pools import lookup, restore_hold
from positions.runtime import health as runtime_health
from rates import holds
from rates.fat_finger import RESERVE
from rates.models import Currency

_LATEST_ALERTS = 5


class Search(forms.Form):
    q = forms.CharField(required=False, max_length=100)
    show = forms.ChoiceField(
        required=False,
        widget=forms.Select(attrs={"aria-label": "Show"}),
        choices=[
            ("", "All pools"),
            ("full", "At or over a limit"),
            ("near", "Near a limit"),
            ("stopped", "Stopped"),
        ],
    )


class Overview(Page):
    template = "desk/overview.html"
    section = "overview"
    poll_seconds = 2

    def facts(self) -> Facts:
        search, scope = Search(self.request.GET), self.caller.pool
        pools, (percents, problems) = lookup.subtree(scope), self.from_runtime(_percents) or ({}, "")
        ranking = tree.rank(pools, percents)
        matches = getattr(ranking, search.cleaned_data["show"] or "every") if search.is_valid() else []
        if text := search.cleaned_data.get("q"):
            matches = tree.among(matches, pools.filter(name__icontains=text).values_list("pk", flat=True))
        page = Paginator(matches, ROWS_PER_PAGE).get_page(self.request.GET.get("page"))
        rows = tree.rows(page, pools)
        self.from_runtime(lambda: tree.with_standings(rows))
        self.outage = self.outage or problems
        open_alerts = visibility.alerts(scope).filter(acknowledged_at=None)
        return {
            "search": search,
            "page": page,
            "rows": rows,
            "counts": {name: len(ids) for name, ids in ranking._asdict().items()},
            "alerts": open_alerts.order_by("-pk")[:_LATEST_ALERTS],
            "alert_count": open_alerts.count(),
            "waiting": visibility.approvals(scope).filter(status="pending").count(),
            "restore": restore_hold.pending(),
            **self._first_steps(),
            **_clocks(),
        }

    def _first_steps(self) -> Facts:
        """For whoever can take them, until all are taken."""
        user = self.request.user
        is_setting_up = user.is_staff and user.has_perm("positions.add_pool") and not self.caller.pool
        steps = first_steps() if is_setting_up else []
        left = sum(not step.is_done for step in steps)
        return {"steps": steps if left else [], "steps_done": len(steps) - left}


def _percents() -> tuple[dict[int, int], str]:
    """And what is wrong with the trees that they leave out."""
    state, percents = runtime_health.read_with_usage()
    if not state.decides:
        raise Unavailable("; ".join(state.problems))
    return percents, "; ".join(state.problems)


def _feed_ages() -> Facts:
    feeds = list(Feed.objects.running())
    statuses = [health.status(feed) for feed in feeds]
    return {
        "count": len(feeds),
        "held": sorted(holds.codes()),
        "down": statuses.count("failing") + statuses.count("silent"),
        "idle": statuses.count("frozen") + statuses.count("prices_nothing"),
        "oldest": min((feed.last_success_at for feed in feeds if feed.last_success_at), default=None),
        "simulated": any(feed.exchange.simulated for feed in feeds),
    }


def _clocks() -> Facts:
    next_roll = calendar.next_roll()
    return {
        "today": calendar.today(),
        "seconds_to_roll": (next_roll - timezone.now()).total_seconds(),
        "roll_time": f"{next_roll.astimezone(settings.ROLL_ZONE):%H:%M %Z}",
        "feeds": _feed_ages(),
        "confirmed": Currency.objects.exclude(code=RESERVE).aggregate(
            oldest=Min("confirmed_at"), newest=Max("confirmed_at")
        ),
    }
