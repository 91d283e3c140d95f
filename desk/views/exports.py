"""CSV of what a page lists."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from operator import attrgetter
from tempfile import SpooledTemporaryFile

from django.http import FileResponse, HttpRequest, HttpResponse
from django.http.response import HttpResponseBase

from common.amounts import plain
from common.errors import Refused
from common.tables.cells import inert
from desk.figures.utilisation import Utilisation
from desk.views import filters, log
from desk.views.base import DeskView, Filter
from imports.limits import limit_import
from positions import visibility
from positions.orders import history
from positions.rules.orders.reasons import Reason

Rows = Iterator[Sequence[object]]

_CHUNK = 2000
_IN_MEMORY_BYTES = 4 * 2**20
_FILL_COLUMNS = (
    *("venue_name", "exec_id", "order_id", "trade_date", "settle_date", "buy_ccy", "buy_amt"),
    *("sell_ccy", "sell_amt", "expires_at_settlement", "internal", "validity", "fixing_date"),
)
_ALERT_COLUMNS = (
    "id",
    "raised_at",
    "code",
    "pool",
    "subject",
    "level",
    "message",
    "acknowledged_at",
    "acknowledged_by",
)
_ORDER_COLUMNS = (
    "decided_at",
    "user",
    "order_id",
    "symbol",
    "side",
    "currency",
    "quantity",
    "price",
    "status",
)


def cell(value: object) -> object:
    if isinstance(value, Decimal):
        return plain(value)
    return inert(value) if isinstance(value, str) else value


class Export(DeskView):
    what: str

    def rows(self) -> Rows:
        raise NotImplementedError

    def get(self, request: HttpRequest, name: str = "") -> HttpResponseBase:
        # Written out first: a stream that broke off would look like a whole file.
        file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        # The byte-order mark is what tells Excel the encoding.
        text = io.TextIOWrapper(file, encoding="utf-8-sig", newline="")
        # Every text is quoted, since some spreadsheets also split at a semicolon.
        writer = csv.writer(text, quoting=csv.QUOTE_ALL)
        writer.writerows(map(cell, row) for row in self.rows())
        text.detach().seek(0)
        filename = f"{self.pool.name}-{self.what}.csv" if name else f"{self.what}.csv"
        return FileResponse(
            file, as_attachment=True, filename=filename, content_type="text/csv; charset=utf-8"
        )

    def checked(self, query: Filter) -> Filter:
        for field, errors in query.errors.items():
            raise Refused(str(errors[0]), field)
        return query


class PositionExport(Export):
    what = "position"

    def rows(self) -> Rows:
        day = self.checked(filters.FillFilter(self.request.GET)).cleaned_data["as_of"]
        standing = Utilisation.as_of(self.pool, day) if day else Utilisation.now(self.pool)
        yield ("pool", "currency", "bought", "sold", "buying", "selling", "net", "rate", "net_usd")
        for code, held, usd, *_ in standing.lines:
            yield (self.pool.name, code, *held[:4], held.net, standing.rates[code], usd)


class FillsExport(Export):
    what = "fills"

    def rows(self) -> Rows:
        fills = self.checked(filters.FillFilter(self.request.GET)).select(filters.fills_of(self.pool))
        yield ("user", *_FILL_COLUMNS)
        yield from fills.values_list("user__name", *_FILL_COLUMNS).iterator(_CHUNK)


class OrdersExport(Export):
    what = "live-orders"
    last_columns: tuple[str, ...] = ("sender",)
    filter_class: type[filters.OrderFilter] = filters.LiveOrderFilter

    def rows(self) -> Rows:
        history.freshen()
        query = self.checked(self.filter_class(self.request.GET))
        remaining = map(history.present, query.select(filters.orders_of(self.pool)).iterator(_CHUNK))
        yield (*_ORDER_COLUMNS, "filled", "reasons", *self.last_columns)
        while some := list(islice(remaining, _CHUNK)):
            shown = visibility.reasons((order.reasons for order in some), self.caller)
            for order, reasons in zip(some, shown, strict=True):
                asked = (getattr(order, name) for name in _ORDER_COLUMNS)
                last = (getattr(order, name) for name in self.last_columns)
                yield (*asked, order.filled, _worded(reasons), *last)


class RejectionsExport(OrdersExport):
    what = "rejections"
    last_columns = ()
    filter_class = filters.RejectionFilter


class EventsExport(Export):
    what = "events"

    def rows(self) -> Rows:
        history.freshen()
        events = self.checked(log.EventFilter(self.request.GET)).select(log.listed_events(self))
        yield ("seq", "at", "actor", "kind", "pool", "summary", "reason")
        # As whole events, since confidential names are hidden while those are read.
        columns = attrgetter("seq", "at", "actor", "kind", "pool", "summary", "shown_reason")
        yield from map(columns, events.defer("data").iterator(_CHUNK))


class AlertsExport(Export):
    what = "alerts"

    def rows(self) -> Rows:
        history.freshen()
        alerts = self.checked(log.AlertFilter(self.request.GET)).select(visibility.alerts(self.caller.pool))
        yield _ALERT_COLUMNS
        yield from alerts.values_list(*_ALERT_COLUMNS).iterator(_CHUNK)


class LimitsExport(DeskView):
    def get(self, request: HttpRequest) -> HttpResponse:
        limit_import.export(text := io.StringIO(), self.caller.pool)
        headers = {"Content-Disposition": 'attachment; filename="limits.csv"'}
        # The byte-order mark is what tells Excel the encoding.
        return HttpResponse(text.getvalue().encode("utf-8-sig"), "text/csv; charset=utf-8", headers=headers)


def _worded(reasons: Iterable[Reason]) -> str:
    parts = (
        (
            r.code,
            r.subject,
            r.pool and f"at {r.pool}",
            r.limit and f"value {r.value} limit {r.limit}",
            r.peak_date and f"on {r.peak_date}",
            r.detail,
        )
        for r in reasons
    )
    return " | ".join(" ".join(filter(None, words)) for words in parts)
