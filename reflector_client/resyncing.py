"""Answering RESYNC_REQUIRED while other threads go on sending orders."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager

from reflector_client.messages import Amount, Order

# A user -> its live orders, or each with its filled quantity. None for a user that is not this gateway's.
LiveOrders = Callable[[str], Iterable[Order] | Mapping[Order, Amount] | None]
Send = Callable[[str, list[Order], dict[str, Amount]], object]

# For so long after its yes, an order may not be in the gateway's own books yet.
_RECENT_SECONDS = 2


class Resyncer:
    def __init__(self, live_orders: LiveOrders, send: Send) -> None:
        self._live_orders, self._send = live_orders, send
        self._turn = threading.Condition()
        self._deciding = Counter[str]()
        self._resyncing: set[str] = set()
        # Oldest first.
        self._recent: dict[tuple[str, str], tuple[float, Order]] = {}

    @contextmanager
    def deciding(self, users: Collection[str]) -> Iterator[None]:
        """An order that was accepted beside a resync would be ended by it."""
        with self._turn:
            self._turn.wait_for(lambda: self._resyncing.isdisjoint(users))
            self._deciding += Counter(users)
        try:
            yield
        finally:
            with self._turn:
                self._deciding -= Counter(users)
                self._turn.notify_all()

    def accepted(self, orders: Iterable[Order]) -> None:
        with self._turn:
            self._forget_old()
            for order in orders:
                self._recent.setdefault((order.user, order.order_id), (time.monotonic(), order))

    def reported(self, user: str, order_id: str) -> None:
        """The gateway knows of it, and so of the order that it replaces."""
        with self._turn:
            if found := self._recent.pop((user, order_id), None):
                self._recent.pop((user, found[1].replaces or ""), None)

    def resync(self, user: str) -> None:
        with self._turn:
            if user in self._resyncing:
                return
            self._resyncing.add(user)
        try:
            with self._turn:
                self._turn.wait_for(lambda: not self._deciding[user])
                self._forget_old()
            if (given := self._live_orders(user)) is not None:
                orders = {order.order_id: order for order in given}
                filled = (
                    {order.order_id: given[order] for order in given} if isinstance(given, Mapping) else {}
                )
                with self._turn:
                    recent = [one for _, one in self._recent.values() if one.user == user]
                self._send(
                    user, [*orders.values(), *(one for one in recent if one.order_id not in orders)], filled
                )
        finally:
            with self._turn:
                self._resyncing.remove(user)
                self._turn.notify_all()

    def _forget_old(self) -> None:
        too_old = time.monotonic() - _RECENT_SECONDS
        while (key := next(iter(self._recent), None)) and self._recent[key][0] < too_old:
            del self._recent[key]
