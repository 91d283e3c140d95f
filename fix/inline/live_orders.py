"""The gateway's own list of one credential's live orders, and what the runtime is still to be told.

The records are stored as arrays, so a new field goes last and has a default.
"""

from collections.abc import Iterable, Iterator
from datetime import date
from decimal import Decimal
from typing import Literal

from msgspec import Struct

from common.amounts import ZERO
from fix.execution_reports import Direction
from fix.protocol.values import OrdStatus

Event = Literal["canceled", "rejected", "expired", "replaced"]


_ALIASES_KEPT = 32
# The runtime remembers every id of the day. These few spare the call, and know a late report's order.
_ENDED_KEPT = 200


class Version(Struct, array_like=True, gc=False):
    """An order, or a replace of it."""

    order_id: str
    quantity: Decimal
    price: Decimal | None
    number: int  # its MsgSeqNum; 0 once that number may stand for another message
    logon_id: int  # the connection in which it was sent
    replaces: str | None = None
    is_named: bool = False  # by the venue


class LiveOrder(Struct, array_like=True, gc=False):
    key: str  # its first id
    symbol: str
    side: Direction
    currency: str
    settle_date: date | None
    lot: Decimal
    is_cash: bool
    outlasts_day: bool
    echo: dict[str, str]  # the tags that a cancel repeats
    versions: list[Version]  # the one in force, then the replaces that await an answer
    aliases: list[str] = []  # the ids of its cancels, and those that it had before
    venue_id: str = ""
    status: str = OrdStatus.PENDING_NEW  # OrdStatus (39)
    cumulative: Decimal = ZERO  # CumQty (14), in the venue's units
    filled: Decimal = ZERO  # the same in `currency`
    skipped_fills: bool = False  # `filled` has had fills that had not passed

    @property
    def order_id(self) -> str:
        return self.versions[0].order_id

    def version(self, order_id: str) -> Version | None:
        for version in self.versions:
            if version.order_id == order_id:
                return version
        return None


class PendingEvent(Struct, array_like=True, gc=False):
    order_id: str
    event: Event
    filled: Decimal | None = None


class EndedOrder(Struct, gc=False):
    order_id: str
    status: str
    venue_id: str = ""
    currency: str = ""  # as a fill that does not say is dealt
    settle_date: date | None = None


class State(Struct, array_like=True):
    user: str
    logon_id: int = 0
    next_in: int = 0  # the venue's first number that has not passed; 0 if unknown
    last_id: str = ""
    pending_events: list[PendingEvent] = []
    # The list may lack orders, so it is not given as the answer to a resync.
    is_doubtful: bool = False
    logged_out: bool = True  # the last connection ended with the venue's Logout, and no gap
    open_in_boot: str = ""  # while connected: which start of the machine it is
    generation: str = ""  # of the runtime that is known to have these orders


class LiveOrders:
    def __init__(self, state: State, orders: Iterable[LiveOrder] = ()) -> None:
        self.state = state
        self.by_key: dict[str, LiveOrder] = {}
        self.changed: set[str] = set()  # keys, since the last save
        self.ended: dict[str, EndedOrder] = {}
        # By the venue's number, what stood in for a Heartbeat. It lasts over connections, but not restarts.
        self.rejections: dict[int, tuple[str, list[tuple[str, object]]]] = {}
        self._by_id: dict[str, LiveOrder] = {}
        self._by_venue_id: dict[str, LiveOrder] = {}
        self._by_number: dict[int, str] = {}
        for order in orders:
            self.add(order)

    def __iter__(self) -> Iterator[LiveOrder]:
        return iter(list(self.by_key.values()))

    def __len__(self) -> int:
        return len(self.by_key)

    @property
    def has_lost_one(self) -> bool:
        """Whether an order has ended since the last save."""
        return not self.changed <= self.by_key.keys()

    def find(self, order_id: str) -> LiveOrder | None:
        return self._by_id.get(order_id)

    def find_by_venue_id(self, venue_id: str) -> LiveOrder | None:
        return self._by_venue_id.get(venue_id)

    def is_used(self, order_id: str) -> bool:
        return order_id in self._by_id or order_id in self.ended

    def unanswered(self, number: int) -> str:
        """The id that was sent under this number, if the venue has never named it."""
        return self._by_number.get(number, "")

    def add(self, order: LiveOrder) -> None:
        self.by_key[order.key] = order
        for alias in order.aliases:
            self._by_id.setdefault(alias, order)
        for version in order.versions:
            self._index(order, version)
        if order.venue_id:
            self._by_venue_id[order.venue_id] = order

    def add_replace(self, order: LiveOrder, version: Version) -> None:
        order.versions.append(version)
        self._index(order, version)

    def add_alias(self, order: LiveOrder, alias: str) -> None:
        if self._by_id.setdefault(alias, order) is order and alias not in order.aliases:
            order.aliases.append(alias)
            if len(order.aliases) > _ALIASES_KEPT and not order.version(oldest := order.aliases.pop(0)):
                self._by_id.pop(oldest, None)
            self.changed.add(order.key)

    def name(self, order: LiveOrder, order_id: str, venue_id: str) -> None:
        """The venue has shown that it has the order, and the version of that id."""
        for version in (order.versions[0], order.version(order_id)):
            if version and not version.is_named:
                version.is_named = True
                self._unnumber(version)
        if venue_id and venue_id != order.venue_id:
            self._by_venue_id.pop(order.venue_id, None)
            self._by_venue_id[venue_id], order.venue_id = order, venue_id
        self.changed.add(order.key)

    def forget_number(self, number: int) -> None:
        order = self.find(order_id := self._by_number.pop(number, ""))
        if order and (version := order.version(order_id)):
            version.number = 0
            self.changed.add(order.key)

    def forget_numbers(self) -> None:
        for number in list(self._by_number):
            self.forget_number(number)

    def confirm(self, order: LiveOrder, version: Version) -> None:
        """A replace takes over, from those sent before it too."""
        place = order.versions.index(version)
        overtaken, order.versions = order.versions[:place], order.versions[place:]
        self.state.pending_events.append(PendingEvent(version.order_id, "replaced"))
        for old in overtaken:
            self._unnumber(old)
            self.add_alias(order, old.order_id)

    def withdraw(self, order_id: str, *, is_reserved: bool = True) -> None:
        """An order or a replace that will never be live."""
        order = self.find(order_id)
        if order is None or (version := order.version(order_id)) is None:
            return
        if is_reserved:
            self.state.pending_events.append(PendingEvent(order_id, "rejected"))
        if version is order.versions[0]:
            self._remove(order, OrdStatus.REJECTED)
            return
        order.versions.remove(version)
        self._unnumber(version)
        del self._by_id[order_id]
        self.remember(EndedOrder(order_id, OrdStatus.REJECTED))
        self.changed.add(order.key)
        if order.status == OrdStatus.FILLED and len(order.versions) == 1:
            self.end(order, "canceled", OrdStatus.FILLED)

    def end(self, order: LiveOrder, event: Event, status: str) -> None:
        self.state.pending_events.append(PendingEvent(order.order_id, event, order.filled))
        self._remove(order, status)

    def remember(self, ended: EndedOrder, order_id: str = "") -> None:
        self.ended.setdefault(order_id or ended.order_id, ended)
        if len(self.ended) > _ENDED_KEPT:
            del self.ended[next(iter(self.ended))]

    def _index(self, order: LiveOrder, version: Version) -> None:
        self._by_id[version.order_id] = order
        if version.number and not version.is_named:
            self._by_number[version.number] = version.order_id
        self.changed.add(order.key)

    def _unnumber(self, version: Version) -> None:
        if self._by_number.get(version.number) == version.order_id:
            del self._by_number[version.number]

    def _remove(self, order: LiveOrder, status: str) -> None:
        ended = as_ended(order, status)
        for version in order.versions:
            self._unnumber(version)
        for order_id in (*order.aliases, *(version.order_id for version in order.versions)):
            if self._by_id.get(order_id) is order:
                del self._by_id[order_id]
                self.remember(ended, order_id)
        self._by_venue_id.pop(order.venue_id, None)
        del self.by_key[order.key]
        self.changed.add(order.key)


def as_ended(order: LiveOrder, status: str) -> EndedOrder:
    dealt = "" if order.is_cash else order.currency
    return EndedOrder(order.order_id, status, order.venue_id, dealt, order.settle_date)
