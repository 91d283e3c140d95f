"""Order records read from the runtime, changed in memory, and written back only if still as read."""

from collections.abc import Iterable, Iterator, Mapping

from positions.rules.orders import order_lifecycle, records
from positions.rules.orders.records import Order
from positions.runtime import functions
from positions.runtime.formats import layout
from positions.runtime.formats.messages import OrderWrite
from positions.runtime.moves import Moves, Path

Key = tuple[int, str]  # user id, order id
# Live orders as a sender last saw them. Each may have changed since.
SeenRecords = dict[Key, Order]

# Each round follows one more confirmed replace.
_MOST_ROUNDS = 10_000


class OrderRecords:
    def __init__(
        self, tree: int, generation: str | None = None, assumed: Mapping[str, str] | None = None
    ) -> None:
        """`assumed` holds, by field, records that a dry run has made and not stored."""
        self._tree = tree
        self._generation = generation
        self._assumed = assumed or {}
        self._read: dict[Key, str] = {}
        self._was: dict[Key, Order | None] = {}
        self._changed: dict[Key, Order] = {}
        self._presumed: set[Key] = set()

    def presume(self, keys: Iterable[Key], seen: Mapping[Key, Order]) -> "OrderRecords":
        """Spare the reading of live orders that were seen before. `writes` finds out if they have changed."""
        for key in keys:
            for member, order in _live_family(key, seen).items():
                self._read[member], self._was[member] = records.encode(order), order
                self._presumed.add(member)
        return self

    def load(self, keys: Iterable[Key]) -> "OrderRecords":
        """Fetch these, and every record that they refer to, all as they were at one moment.

        Those of live orders are read again with each round: from different moments, two records
        could each name the other. What an ended one refers to never changes.
        """
        settled = set(self._read)
        wanted = [key for key in dict.fromkeys(keys) if key not in settled]
        live = [key for key, order in self._was.items() if order and order.is_live]
        for _ in range(_MOST_ROUNDS):
            if not wanted:
                return self
            live, referred = self._fetch([*live, *wanted], settled)
            wanted = [key for key in dict.fromkeys(referred) if key not in self._read]
        raise functions.Stale(self._tree)

    def _fetch(self, keys: list[Key], settled: set[Key]) -> tuple[list[Key], list[Key]]:
        """Returns those that are live, and those that they refer to."""
        fields, live = [layout.order_field(*key) for key in keys], []
        referred: list[Key] = []
        found = functions.lookup(self._tree, "orders", fields, self._generation)
        for key, field, stored in zip(keys, fields, found, strict=True):
            text = self._assumed.get(field) or (stored.decode() if stored else "")
            if key in settled and text != self._read[key]:
                raise functions.Stale(self._tree)
            order = records.decode(text)[0] if text else None
            self._read[key], self._was[key] = text, order
            if order and order.is_live:
                live.append(key)
            if order and (order.current_id or order.pending):
                referred += _referred_to(order)
        return live, referred

    def get(self, user_id: int, order_id: str) -> Order | None:
        key = (user_id, order_id)
        if key not in self._changed and key not in self._read:
            self.load([key])
        return self._changed.get(key) or self._was[key]

    def text(self, order: Order) -> str:
        """The record as the runtime will hold it once the changes so far are written."""
        key = (order.user_id, order.order_id)
        return records.encode(self._changed[key]) if key in self._changed else self._read[key]

    def current_of(self, order: Order) -> Order:
        """An id that is forgotten, or has been used again since, ends the trail."""
        if not order.current_id:
            return order
        passed = set()
        while order.current_id and order.current_id not in passed:
            passed.add(order.order_id)
            if (following := self.get(order.user_id, order.current_id)) is None:
                break
            order = following
        return order

    def finder(self, user_id: int) -> order_lifecycle.Find:
        def find(order_id: str) -> Order:
            if order := self.get(user_id, order_id):
                return order
            raise functions.Stale(self._tree)

        return find

    def put(self, orders: Iterable[Order]) -> None:
        for order in orders:
            self._changed[order.user_id, order.order_id] = order

    @property
    def needs_writing(self) -> bool:
        return bool(self._changed or self._presumed)

    def writes(self) -> list[OrderWrite]:
        changed = [
            OrderWrite(layout.order_field(*key), self._read[key], records.encode(order), order.reserves)
            for key, order in self._changed.items()
        ]
        unchanged = self._presumed - self._changed.keys()
        return changed + [OrderWrite(layout.order_field(*key), self._read[key]) for key in unchanged]

    def note_in(self, seen: SeenRecords) -> None:
        """Once they are written, for a later `presume`."""
        for key, order in (self._was | self._changed).items():
            if order and order.is_live:
                seen[key] = order
            else:
                seen.pop(key, None)

    def add_to(self, moves: Moves, paths: Mapping[int, Path]) -> Moves:
        """What the changes free and reserve."""
        for key, order in self._changed.items():
            moves.add_order(path := paths[order.user_id], self._was[key], -1)
            moves.add_order(path, order)
        return moves


def _referred_to(order: Order) -> Iterator[Key]:
    if order.current_id:
        yield order.user_id, order.current_id
    for version in order.pending if order.is_live else ():
        yield order.user_id, version.order_id


def _live_family(key: Key, seen: Mapping[Key, Order]) -> dict[Key, Order]:
    """An order with its unanswered replaces. Empty unless all were seen, as they were at one moment."""
    named = seen.get(key)
    if named is None or named.order_id != key[1] or not named.is_live:
        return {}
    if not (named.current_id or named.pending):
        return {key: named}
    current = seen.get((key[0], named.current_id)) if named.current_id else named
    if current is None or current.status != "live":
        return {}
    family = {(key[0], current.order_id): current}
    for member in _referred_to(current):
        waiting = seen.get(member)
        if waiting is None or (waiting.status, waiting.current_id) != ("pending", current.order_id):
            return {}
        family[member] = waiting
    return family if key in family else {}
