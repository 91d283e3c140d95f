import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any, Self
from urllib.parse import quote, urlencode

from reflector_client.messages import (
    Amount,
    Decision,
    FarLeg,
    Fill,
    Order,
    Resynced,
    Side,
    Standing,
    VenueEvent,
    from_body,
    to_body,
    to_decision,
)
from reflector_client.resyncing import LiveOrders, Resyncer
from reflector_client.transport import Transport

log = logging.getLogger(__name__)


class Client:
    """Threads may share one. A call is retried for `retry_seconds`, and then raises `Unavailable`."""

    def __init__(
        self,
        url: str | Sequence[str],
        token: str,
        *,
        timeout_seconds: float = 5,
        retry_seconds: float = 15,
        live_orders: LiveOrders | None = None,
    ) -> None:
        """Of several URLs it keeps to one until that fails. With `live_orders` it resyncs by itself."""
        self._transport = Transport(url, token, timeout_seconds, retry_seconds)
        self._call = self._transport.call
        self._resyncer = Resyncer(live_orders, self.resync) if live_orders else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()

    def order(self, order: Order, *, dry_run: bool = False) -> Decision:
        """Check and reserve. Send the order to the venue only if the decision is true."""
        return self._decide([order], dry_run, lambda path: [self._call(path, to_body(vars(order)))])[0]

    def orders(self, orders: Iterable[Order], *, dry_run: bool = False) -> list[Decision]:
        """Up to 1,000, decided in order."""
        listed = list(orders)
        bodies = [to_body(vars(order)) for order in listed]
        return self._decide(listed, dry_run, lambda path: self._call(path, bodies)) if listed else []

    def report(self, user: str, order_id: str, event: VenueEvent, filled: Amount | None = None) -> str:
        """Pass on what the venue said. Returns "applied", "unchanged" or "unknown".

        With `filled`, the venue's cumulative quantity, fills that are still on their way stay reserved.
        """
        body = to_body({"user": user, "order_id": order_id, "event": event, "filled": filled})
        if self._resyncer:
            self._resyncer.reported(user, order_id)
        return str(self._call("order-events/", body)["outcome"])

    def fill(self, fill: Fill) -> str:
        """Returns "booked" or "seen". Keep a fill, and send it again, until this has returned."""
        return str(self._call("fills/", to_body(vars(fill)))["outcome"])

    def fills(self, fills: Iterable[Fill]) -> list[str]:
        """Up to 1,000, all or none."""
        bodies = [to_body(vars(fill)) for fill in fills]
        return [one["outcome"] for one in self._call("fills/", bodies)] if bodies else []

    def bust(self, user: str, exec_id: str, trade_date: date, *, venue_name: str | None = None) -> str:
        """Returns "busted" or "seen"."""
        body = {"user": user, "exec_id": exec_id, "trade_date": trade_date, "venue_name": venue_name}
        return str(self._call("fills/bust/", to_body(body))["outcome"])

    def heartbeat(self, pool: str | None = None) -> Standing:
        """For a pool and all below it; by default the key's own."""
        standing = from_body(Standing, self._call("heartbeat/", to_body({"pool": pool})))
        self._answer_resync(standing.resync_required)
        return standing

    def resync(
        self, user: str, live_orders: Iterable[Order], filled: Mapping[str, Amount] | None = None
    ) -> Resynced:
        """State all of a user's live orders, which lifts RESYNC_REQUIRED.

        `filled` sums, by order id, the fills that were sent under that id and those it replaced.
        """
        orders = [to_body(vars(one) | {"filled": (filled or {}).get(one.order_id)}) for one in live_orders]
        body = {"user": user, "orders": orders}
        return from_body(Resynced, self._call("orders/resync/", body))

    def position(self, pool: str) -> dict[str, Any]:
        """The API's body, with amounts as decimal strings."""
        return dict(self._call(f"pools/{quote(pool, safe='')}/position/"))

    def headroom(
        self,
        pool: str,
        symbol: str,
        side: Side,
        price: Amount | None = None,
        *,
        settle_date: date | None = None,
        fixing_date: date | None = None,
        far: FarLeg | None = None,
    ) -> Decimal:
        """The largest quantity of the base currency that would pass now; with `far`, in both legs."""
        terms = {
            "symbol": symbol,
            "side": side,
            "price": price,
            "settle_date": settle_date,
            "fixing_date": fixing_date,
        }
        query = urlencode(
            to_body(terms | {f"far_{name}": value for name, value in (vars(far) if far else {}).items()})
        )
        return Decimal(self._call(f"pools/{quote(pool, safe='')}/headroom/?{query}")["quantity"])

    def _decide(self, orders: list[Order], dry_run: bool, send: Callable[[str], list[Any]]) -> list[Decision]:
        path = "orders/?dry_run=true" if dry_run else "orders/"
        if dry_run or not self._resyncer:
            return list(map(to_decision, send(path)))
        with self._resyncer.deciding({order.user for order in orders}):
            decided = list(zip(orders, map(to_decision, send(path)), strict=True))
            self._resyncer.accepted(order for order, decision in decided if decision)
        self._answer_resync(
            {order.user for order, decision in decided if "RESYNC_REQUIRED" in decision.codes}
        )
        return [decision for _, decision in decided]

    def _answer_resync(self, users: Iterable[str]) -> None:
        """It never raises: the caller must get the answer that it asked for. The next one tries again."""
        for user in users:
            try:
                if self._resyncer:
                    self._resyncer.resync(user)
            except Exception:
                log.exception("The resync of %s has failed", user)
