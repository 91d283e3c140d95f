"""A key that is bound to a pool sees only the sessions and fills of its subtree."""

import msgspec
from django.http import HttpResponse
from rest_framework.request import Request

from common.access import READERS, RISK_MANAGERS
from common.api import ApiView, Page, PageQuery, describe, page, parse_body, parse_query, reply
from common.api.failures import Failure
from common.shapes import Name, Reason, Strict
from fix import status
from fix.records import unbooked
from positions.api import filters


class SessionFilter(Strict):
    pool: Name | None = None


class Sessions(msgspec.Struct):
    """A drop copy serves every pool, so it is listed only for a caller that sees them all."""

    inline: list[status.TraderSession]
    drop_copy: list[status.CopySession]


class UnbookedFilter(PageQuery):
    pool: Name | None = None
    open: bool | None = None


class Dismissal(Strict):
    reason: Reason


class Booking(Dismissal):
    """Without `fill`, the report is read again under today's settings."""

    fill: unbooked.StatedFill | None = None


class Settled(msgspec.Struct):
    id: int
    outcome: str


class SessionsView(ApiView):
    read_roles = READERS

    @describe("list_fix_sessions", {200: Sessions}, query=SessionFilter)
    def get(self, request: Request) -> HttpResponse:
        """Who is connected to what, with counts and the latest blocks."""
        scope = filters.scope(parse_query(request, SessionFilter).pool, self.caller)
        inline = status.for_customer(status.trader_sessions(scope), self.caller)
        return reply(Sessions(inline, [] if scope else status.copy_sessions()))


class UnbookedFillsView(ApiView):
    read_roles = READERS

    @describe("list_unbooked_fills", {200: Page[status.KeptFill]}, query=UnbookedFilter)
    def get(self, request: Request) -> HttpResponse:
        """Fills from FIX that could not be booked, newest first."""
        query = parse_query(request, UnbookedFilter)
        rows = unbooked.visible(filters.scope(query.pool, self.caller))
        if query.open is not None:
            rows = rows.filter(outcome="") if query.open else rows.exclude(outcome="")
        return reply(page(request, rows, query, status.kept_fill))


class _SettlingView(ApiView):
    write_roles = RISK_MANAGERS
    writes_within_subtree = True

    def by(self, body: Dismissal) -> dict[str, str]:
        return {"actor": self.caller.actor, "reason": body.reason, "scope": self.caller.pool}


class BookView(_SettlingView):
    @describe("book_unbooked_fill", {200: Settled, 409: Failure}, body=Booking)
    def post(self, request: Request, number: int) -> HttpResponse:
        """Book it. Its user trades again once it has none left."""
        body = parse_body(request, Booking)
        return reply(Settled(number, unbooked.book(number, body.fill, **self.by(body))))


class DismissView(_SettlingView):
    @describe("dismiss_unbooked_fill", {200: Settled, 409: Failure}, body=Dismissal)
    def post(self, request: Request, number: int) -> HttpResponse:
        """Say that it is no trade to count. It stays on record."""
        return reply(Settled(number, unbooked.dismiss(number, **self.by(parse_body(request, Dismissal)))))
