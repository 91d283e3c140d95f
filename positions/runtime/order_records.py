"""Order records read from the runtime, changed in memory, and written back only if still as read."""

from collections.abc import Iterable, Mapping

from positions.rules import life, records
from positions.rules.records import Order
from positions.runtime import layout, link
from positions.runtime.messages import OrderWrite
from positions.runtime.moves import Moves, Path

Key = tuple[int, str]  # user id, order id


class OrderRecords:
    def __init__(self, tree: int, generation: str | None = None) -> None:
        self._tree = tree
        self._generation = generation
        self._read: dict[Key, str] = {}
        self._was: dict[Key, Order | None] = {}
        self._changed: dict[Key, Order] = {}

    def load(self, keys: Iterable[Key]) -> None:
        """Fetch many at once. Any other record is fetched when it is first asked for."""
        missing = [key for key in dict.fromkeys(keys) if key not in self._read]
        found = link.lookup(
            self._tree, "orders", [layout.order_field(*key) for key in missing], self._generation
        )
        for key, stored in zip(missing, found, strict=True):
            self._read[key] = stored.decode() if stored else ""
            self._was[key] = records.decode(self._read[key])[0] if stored else None

    def get(self, user_id: int, order_id: str) -> Order | None:
        key = (user_id, order_id)
        if key not in self._changed and key not in self._read:
            self.load([key])
        return self._changed.get(key) or self._was[key]

    def text(self, order: Order) -> str:
        """The record as the runtime will hold it once the changes so far are written."""
        key = (order.user_id, order.order_id)
        return records.encode(self._changed[key]) if key in self._changed else self._read[key]

    def holder_of(self, order: Order) -> Order:
        while order.holder:
            order = self.finder(order.user_id)(order.holder)
        return order

    def finder(self, user_id: int) -> life.Find:
        def find(order_id: str) -> Order:
            if order := self.get(user_id, order_id):
                return order
            raise link.Stale(self._tree)  # Forgotten by a roll between two reads.

        return find

    def put(self, orders: Iterable[Order]) -> None:
        for order in orders:
            self._changed[order.user_id, order.order_id] = order

    def writes(self) -> list[OrderWrite]:
        return [
            OrderWrite(layout.order_field(*key), self._read[key], records.encode(order), order.is_live)
            for key, order in self._changed.items()
        ]

    def add_to(self, moves: Moves, paths: Mapping[int, Path]) -> Moves:
        """What the changes free and reserve."""
        for key, order in self._changed.items():
            moves.add_order(paths[order.user_id], self._was[key], -1)
            moves.add_order(paths[order.user_id], order)
        return moves
