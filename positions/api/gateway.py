"""The routes that a gateway calls around each order. They use no SQL, session or serializer."""

import time
from collections.abc import Callable
from datetime import date
from typing import Annotated, Any, Literal

import msgspec
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from rest_framework.request import Request

from common.access import GATEWAYS, NO_KEY, READERS, bearer_token
from common.api import ApiView, Page, describe, page, parse_query, quick_parser, reply
from common.api.failures import failure_reply
from common.errors import Refused, Unauthenticated
from common.shapes import MAX_BATCH, Name, Strict
from positions import visibility
from positions.api import counters, filters
from positions.orders import fix_orders, heartbeat, history, order_check, order_events
from positions.rules.orders.order_messages import Decision, EventOutcome, NewOrder, OrderEvent
from positions.rules.orders.records import Status
from positions.runtime import tree_cache

Batch = msgspec.Meta(min_length=1, max_length=MAX_BATCH)
Orders = NewOrder | Annotated[list[NewOrder], Batch]
OrderEvents = OrderEvent | Annotated[list[OrderEvent], Batch]


class OrderOptions(Strict):
    dry_run: bool = False


class OrderFilter(filters.PeriodQuery):
    pool: Name | None = None
    user: Name | None = None
    order_id: Name | None = None
    symbol: Name | None = None
    decision: Literal["accepted", "rejected"] | None = None
    code: Name | None = None
    status: Status | None = None
    business_date: date | None = None
    sender: Annotated[str, msgspec.Meta(pattern="^[^\\x00]*$", max_length=400)] | None = None


class Heartbeat(Strict):
    """`user` is another name for `pool`."""

    pool: Name | None = None
    user: Name | None = None


_orders, _events, _heartbeat = map(quick_parser, (Orders, OrderEvents, Heartbeat))


class KeyedView(ApiView):
    """POST bypasses DRF: whichever server does the work vouches for the key in the same call."""

    write_roles = GATEWAYS
    writes_within_subtree = True
    post: Callable[..., HttpResponse]

    def post_as_key(self, request: HttpRequest) -> HttpResponse:
        raise NotImplementedError

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        if request.method != "POST":
            return super().dispatch(request, *args, **kwargs)
        started, status = time.perf_counter(), 500
        try:
            response = self.post_as_key(request)
            status = response.status_code
        except Exception as error:
            if (failure := failure_reply(error)) is None:
                raise
            response, status = failure, failure.status_code
        finally:
            counters.count_request(request.path_info, status, time.perf_counter() - started)
        return response


class GatewayView(KeyedView):
    token: str

    def post_as_key(self, request: HttpRequest) -> HttpResponse:
        self.token = bearer_token(request.META.get("HTTP_AUTHORIZATION", ""))
        if not self.token:
            raise Unauthenticated(NO_KEY)
        try:
            self.check_role(tree_cache.last_known(self.token), writing=True)
            return self.post(request)
        except Refused:
            # No call has checked the key, and a revoked one is to learn nothing.
            tree_cache.identify(self.token)
            raise


class OrdersView(GatewayView):
    read_roles = READERS

    @describe("decide_orders", {200: Decision | list[Decision]}, body=Orders, query=OrderOptions)
    def post(self, request: HttpRequest) -> HttpResponse:
        """Check an order and reserve it, in one atomic step. A list is decided in order."""
        dry_run = bool(request.META.get("QUERY_STRING")) and parse_query(request, OrderOptions).dry_run
        body = _orders(request)
        decisions = order_check.decide(
            body if isinstance(body, list) else [body], self.token, dry_run=dry_run
        )
        if not dry_run:
            counters.count_decisions(decisions)
        return reply(decisions if isinstance(body, list) else decisions[0])

    @describe("list_orders", {200: Page[history.PastOrder]}, query=OrderFilter)
    def get(self, request: Request) -> HttpResponse:
        """Every decision, newest first, with its reasons and what has become of the order."""
        query = parse_query(request, OrderFilter)
        history.freshen()
        same = ("user", "symbol", "status", "business_date", "sender")
        rows = history.of_subtree(filters.scope(query.pool, self.caller))
        rows = rows.filter(
            **filters.given(query, **{name: name for name in same}), **query.period("decided_at")
        )
        if query.order_id:
            rows = rows.filter(fix_orders.named_by(query.order_id))
        if query.decision:
            rows = rows.filter(accepted=query.decision == "accepted")
        if query.code:
            rows = rows.filter(reasons__contains=[{"code": query.code}])
        found = page(request, rows, query, history.present)
        shown = visibility.reasons((order.reasons for order in found.results), self.caller)
        for order, reasons in zip(found.results, shown, strict=True):
            order.reasons = reasons
        return reply(found)


class OrderEventsView(GatewayView):
    @describe("report_order_events", {200: EventOutcome | list[EventOutcome]}, body=OrderEvents)
    def post(self, request: HttpRequest) -> HttpResponse:
        """Report what the venue said of an order."""
        body = _events(request)
        if isinstance(body, list):
            return reply(order_events.report(body, self.token))
        return reply(order_events.report([body], self.token)[0])


class HeartbeatView(GatewayView):
    @describe("heartbeat", {200: heartbeat.Standing}, body=Heartbeat)
    def post(self, request: HttpRequest) -> HttpResponse:
        """Keep a dead man's switch from tripping, and learn whether to cancel everything."""
        body = _heartbeat(request)
        return reply(heartbeat.beat(body.pool or body.user, self.token))
