from collections.abc import Sequence
from datetime import date
from typing import Annotated, Any, Literal

import msgspec
from django.http import HttpRequest, HttpResponse
from rest_framework.request import Request

from common import api_keys
from common.access import READERS, RISK_MANAGERS, Caller, bearer_token
from common.amounts import plain
from common.api import Page, PageQuery, describe, page, parse_body, parse_query, quick_parser, reply
from common.api.failures import Failure
from common.errors import Refused
from common.shapes import MAX_BATCH, CurrencyCode, Label, Name, Reason, Strict
from positions.api import filters
from positions.api.gateway import KeyedView
from positions.fills import booking
from positions.models import Approval, Fill
from positions.orders import fix_orders
from positions.pools import lookup
from positions.rules.fills.fill_book import Outcome
from positions.rules.fills.fill_terms import NewFill

NewFills = NewFill | Annotated[list[NewFill], msgspec.Meta(min_length=1, max_length=MAX_BATCH)]


class FillOutcome(msgspec.Struct, omit_defaults=True):
    """`pending`: it waits for a second person, as the request `approval`."""

    exec_id: str
    outcome: Literal[Outcome, "pending"]
    approval: int | None = None

    @classmethod
    def of(cls, exec_id: str, outcome: Outcome | Approval) -> "FillOutcome":
        return cls(exec_id, outcome) if isinstance(outcome, str) else cls(exec_id, "pending", outcome.pk)

    @property
    def status(self) -> int:
        return 202 if self.approval else 201 if self.outcome == "booked" else 200


class Bust(Strict):
    user: Name
    exec_id: Name
    trade_date: date
    venue_name: Label | None = None
    reason: Reason = ""


class FillFilter(PageQuery):
    pool: Name | None = None
    user: Name | None = None
    exec_id: Name | None = None
    order_id: Name | None = None
    currency: CurrencyCode | None = None
    trade_date: date | None = None
    settle_date: date | None = None
    traded_from: date | None = None
    traded_to: date | None = None
    validity: bool | None = None
    internal: bool | None = None


class StoredFill(msgspec.Struct):
    """A swap is listed as its two legs. `far_id` and `near_id` are the exec_id of the other."""

    user: str
    buy_amt: str
    sell_amt: str
    exec_id: str
    venue_name: str
    trade_date: date
    settle_date: date
    buy_ccy: str
    sell_ccy: str
    order_id: str
    corrects: str
    internal: bool
    validity: bool
    expires_at_settlement: bool
    credential_id: int | None
    seq_num: int | None
    comp_id: str
    taker: bool | None
    client_id: str
    fixing_date: date | None
    near_id: str
    far_id: str


def _present(fill: Fill) -> StoredFill:
    as_stored = (getattr(fill, name) for name in StoredFill.__struct_fields__[3:])
    return StoredFill(fill.user.name, plain(fill.buy_amt), plain(fill.sell_amt), *as_stored)


_fills = quick_parser(NewFills)


class _BookingView(KeyedView):
    """Postgres vouches for the key in the same round trip that reads what the booking needs."""

    # A key's name, role and pool never change.
    _callers: dict[str, Caller] = {}

    def post_as_key(self, request: HttpRequest) -> HttpResponse:
        if "HTTP_AUTHORIZATION" not in request.META:
            self.check_role(self.identify(request), writing=True)
        self.key = api_keys.digest(bearer_token(request.META["HTTP_AUTHORIZATION"]))
        self.caller = self._callers.get(self.key) or self._callers.setdefault(
            self.key, self.identify(request)
        )
        try:
            self.check_role(self.caller, writing=True)
            return self.post(request)
        except Refused:
            # A revoked key is to learn nothing.
            self.identify(request)
            raise

    @property
    def by(self) -> dict[str, Any]:
        caller = self.caller
        return {
            "actor": caller.actor,
            "scope": caller.pool,
            "may_adjust": caller.role in RISK_MANAGERS,
            "key": self.key,
        }


class FillsView(_BookingView):
    read_roles = READERS

    _outcomes = FillOutcome | list[FillOutcome]

    @describe("book_fills", {201: _outcomes, 200: _outcomes, 202: _outcomes, 409: Failure}, body=NewFills)
    def post(self, request: HttpRequest) -> HttpResponse:
        """Book a fill, or a list of them, all or none: 201 booked, 200 seen before, 409 conflict."""
        body = _fills(request)
        fills = body if isinstance(body, list) else [body]
        booked = booking.book(fills, **self.by)
        outcomes: Sequence[Outcome | Approval] = booked if isinstance(booked, list) else [booked] * len(fills)
        replies = [FillOutcome.of(fill.exec_id, one) for fill, one in zip(fills, outcomes, strict=True)]
        return reply(replies if isinstance(body, list) else replies[0], max(one.status for one in replies))

    @describe("list_fills", {200: Page[StoredFill]}, query=FillFilter)
    def get(self, request: Request) -> HttpResponse:
        """Fills, newest first, invalid and expired ones too."""
        query = parse_query(request, FillFilter)
        same = ("exec_id", "trade_date", "settle_date", "validity", "internal")
        conditions = filters.given(
            query,
            user="user__name",
            traded_from="trade_date__gte",
            traded_to="trade_date__lte",
            **{name: name for name in same},
        )
        rows = Fill.objects.select_related("user").filter(**conditions)
        if scope := filters.scope(query.pool, self.caller):
            rows = rows.filter(user__in=lookup.subtree(scope))
        if query.order_id:
            rows = rows.filter(fix_orders.named_by(query.order_id))
        if query.currency:
            rows = rows.filter(buy_ccy=query.currency) | rows.filter(sell_ccy=query.currency)
        return reply(page(request, rows, query, _present))


class BustView(_BookingView):
    @describe("bust_fill", {200: FillOutcome, 202: FillOutcome}, body=Bust)
    def post(self, request: HttpRequest) -> HttpResponse:
        """Mark a fill invalid. Nothing is deleted."""
        body = parse_body(request, Bust)
        outcome = FillOutcome.of(body.exec_id, booking.bust(**msgspec.structs.asdict(body), **self.by))
        return reply(outcome, outcome.status)
