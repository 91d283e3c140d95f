"""The gateway's own list of one credential's live orders, and what the runtime is still to be told.

The records are stored as arrays, so a new field goes last and has a default.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from decimal import Decimal
from typing import Literal, TypeVar

from msgspec import Struct

from common.amounts import ZERO
from fix.dialects.trade_fields import OrderSoFar, Progress
from fix.execution_reports import Direction
from fix.protocol.tags import Tag
from fix.protocol.values import OrdStatus

Event = Literal["canceled", "rejected", "expired", "replaced", "booked"]
T = TypeVar("T")

_ALIASES_KEPT = 32
# The runtime remembers every id of the day. These few spare the call, and know a late report's order.
_ENDED_KEPT = 200


class Far(Struct, array_like=True, gc=False):
    """A swap's far leg."""

    settle_date: date
    quantity: Decimal
    near_quantity: Decimal  # as it was asked for; if the venue states more, the far leg grows with it
    price: Decimal | None
    points: Decimal | None
    fixing_date: date | None
    terms: dict[str, str]  # as `swap_fields.of_order` gives them


class Version(Struct, array_like=True, gc=False, eq=False):
    """An order, or a replace of it."""

    order_id: str  # its ClOrdID
    quantity: Decimal
    price: Decimal | None
    number: int  # its MsgSeqNum; 0 once that number may stand for another message
    logon_id: int  # the latest connection in which it is known to have been live
    replaces: str | None = None  # a `record_id`
    is_named: bool = False  # by the venue
    other_id: str = ""  # what it is on record under, if its ClOrdID was taken
    outlasts_day: bool | None = None  # of a replace that states a TimeInForce
    sent_after: int = 0  # the position of the venue's newest message by then
    far: Far | None = None

    @property
    def record_id(self) -> str:
        return self.other_id or self.order_id


class LiveOrder(Struct, array_like=True, gc=False, eq=False):
    key: str  # unique in the list
    symbol: str
    side: Direction
    currency: str
    settle_date: date | None
    lot: Decimal
    is_cash: bool
    outlasts_day: bool
    echo: dict[str, str]  # the tags that a cancel or a replace repeats, and that a fill may leave out
    versions: list[Version]  # the one in force, then the replaces that await an answer
    aliases: list[str] = []  # the ids of its cancels, and those that it had before
    venue_id: str = ""
    status: str = OrdStatus.PENDING_NEW
    cumulative: Decimal = ZERO  # CumQty (14), in the venue's units
    filled: Decimal = ZERO  # the same in `currency`
    skipped_fills: bool = False  # `filled` has had fills that had not passed
    notional: Decimal | None = None  # as in Progress
    former_venue_ids: list[str] = []
    # Of the venue's newest report: its position and time, and what it said is filled and left.
    position: int = 0
    time: str = ""
    stated_total: Decimal = ZERO
    digests: list[int] = []  # of its latest reports, to know one that is sent again under a new number
    sent_after: int = 0  # as its first version's
    day: date | None = None  # on which it was sent, or has ended
    is_restated: bool = False  # the runtime is still to be told that it is live, and with how much
    is_amended: bool = False  # by a bust or a correction, since the runtime was last told
    is_adopted: bool = False  # from a report, and it is not known yet which id it is on record under
    tenor: str | None = None
    fixing_date: date | None = None

    @property
    def order_id(self) -> str:
        return self.versions[0].order_id

    @property
    def progress(self) -> Progress:
        if self.notional is None and (self.is_cash or not self.cumulative):
            return Progress(self.cumulative, self.filled / self.lot if self.cumulative else ZERO)
        return Progress(self.cumulative, self.notional)

    @property
    def so_far(self) -> OrderSoFar:
        settles = {Tag.SETTL_DATE: f"{self.settle_date:%Y%m%d}"} if self.settle_date else {}
        far = self.versions[0].far
        return OrderSoFar(self.echo | settles | (far.terms if far else {}), self.venue_id, self.progress)

    @property
    def rounding(self) -> Decimal:
        """By how much `filled` may differ from the sum of its fills, each of which is rounded."""
        if self.is_cash:
            return self.filled / 10_000 + Decimal("0.01") * bool(self.filled)
        return ZERO if self.filled == self.cumulative * self.lot else Decimal("1e-6")

    @property
    def may_go_on(self) -> bool:
        """Although its status is an end: an open replace may raise it, or make it outlast the day."""
        if self.status == OrdStatus.DONE_FOR_DAY:
            return self.outlasts_day or any(version.outlasts_day for version in self.versions[1:])
        return self.status == OrdStatus.FILLED and len(self.versions) > 1

    def version(self, order_id: str) -> Version | None:
        for version in self.versions:
            if version.order_id == order_id:
                return version
        return None

    def has_had(self, order_id: str) -> bool:
        return order_id in self.aliases or self.version(order_id) is not None


class PendingEvent(Struct, array_like=True, gc=False):
    order_id: str  # a `record_id`
    event: Event
    filled: Decimal | None = None
    rounding: Decimal = ZERO
    is_cl_ord_id: bool = False  # `order_id` is, since the order was not in the list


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
    # A message's position is its number plus the base, so positions go on rising when numbers restart.
    number_base: int = 0
    newest: int = 0
    has_logout: bool = False  # either side sent one in the last connection
    cancelled_before: int = 0  # a logon before which the venue has cancelled all orders without a report
    today: date | None = None
    # Put on record anew while fills were in this node's journal; each with what was filled by then.
    uncounted: list[tuple[LiveOrder, Decimal]] = []


class LiveOrders:
    def __init__(self, state: State, orders: Iterable[LiveOrder] = ()) -> None:
        self.state = state
        self.by_key: dict[str, LiveOrder] = {}
        self.changed: set[str] = set()  # keys, since the last save
        self.restated: dict[str, LiveOrder] = {}
        # These last over connections, but not restarts.
        self.ended: dict[str, LiveOrder] = {}  # by each ClOrdID
        self.ended_by_venue_id: dict[str, LiveOrder] = {}
        self.used_today: dict[str, LiveOrder | None] = {}  # None for the id of what never left
        # By the venue's number, what stood in for a Heartbeat.
        self.rejections: dict[int, tuple[str, list[tuple[str, object]]]] = {}
        self._told_booked: deque[tuple[LiveOrder, Decimal]] = deque(maxlen=_ENDED_KEPT)
        self._by_id: dict[str, LiveOrder] = {}
        self._by_venue_id: dict[str, LiveOrder] = {}
        self._by_number: dict[int, tuple[LiveOrder, Version]] = {}
        for order in orders:
            self.add(order)
        # As it is read from a file, each is a copy.
        state.uncounted = [(self._own(order), then) for order, then in state.uncounted]

    def __iter__(self) -> Iterator[LiveOrder]:
        return iter(list(self.by_key.values()))

    def __len__(self) -> int:
        return len(self.by_key)

    def __contains__(self, order: LiveOrder) -> bool:
        return self.by_key.get(order.key) is order

    @property
    def has_lost_one(self) -> bool:
        """Whether an order has ended since the last save."""
        return not self.changed <= self.by_key.keys()

    @property
    def has_news(self) -> bool:
        """For the runtime."""
        return bool(self.state.pending_events or self.restated)

    def set_day(self, today: date) -> None:
        """Ids are free again. An ended order is forgotten when the runtime forgets it."""
        if today != self.state.today:
            if self.state.today:
                self.used_today.clear()
            self.state.today, yesterday = today, today - timedelta(days=1)
            for ended in (self.ended, self.ended_by_venue_id):
                for name in [name for name, order in ended.items() if (order.day or today) < yesterday]:
                    del ended[name]

    def find(self, order_id: str) -> LiveOrder | None:
        return self._by_id.get(order_id)

    def find_by_venue_id(self, venue_id: str) -> LiveOrder | None:
        return self._by_venue_id.get(venue_id)

    def is_used(self, order_id: str) -> bool:
        return order_id in self.used_today or bool((order := self.find(order_id)) and order.version(order_id))

    def id_beside(self, order_id: str, venue_id: str) -> str:
        """An id on record for an order that the list lacks, if its ClOrdID is another order's."""
        return (
            f"{order_id[:49]}~{venue_id[-50:]}" if order_id in self._by_id or order_id in self.ended else ""
        )

    def use(self, order_id: str, order: LiveOrder | None = None) -> None:
        if order_id not in self.used_today:
            _remember(self.used_today, order_id, order)

    def sent_under(self, number: int) -> tuple[LiveOrder, Version] | None:
        """What the venue may still refuse by that number."""
        return self._by_number.get(number)

    def never_named(self, numbers: range) -> list[tuple[LiveOrder, Version]]:
        return [
            sent for number, sent in self._by_number.items() if number in numbers and not sent[1].is_named
        ]

    def add(self, order: LiveOrder) -> None:
        """Or bring back one that has ended. An id stays with the newest order that has it as a version."""
        while order.key in self.by_key:
            order.key += "+"
        self.by_key[order.key] = order
        for alias in order.aliases:
            self._by_id.setdefault(alias, order)
        for version in order.versions:
            self._index(order, version)
        for venue_id in filter(None, (*order.former_venue_ids, order.venue_id)):
            self._by_venue_id.setdefault(venue_id, order)
        if order.is_restated:
            self.restated[order.key] = order

    def add_replace(self, order: LiveOrder, version: Version) -> None:
        if order not in self:
            order.versions = order.versions[:1]
            self.add(order)
        order.versions.append(version)
        self._index(order, version)

    def add_alias(self, order: LiveOrder, alias: str) -> None:
        if self._by_id.setdefault(alias, order) is order and alias not in order.aliases:
            order.aliases.append(alias)
            if len(order.aliases) > _ALIASES_KEPT:
                oldest = order.aliases.pop(0)
                if self._by_id.get(oldest) is order and not order.version(oldest):
                    del self._by_id[oldest]
            self.changed.add(order.key)

    def put_on_record_as(self, order: LiveOrder, version: Version, record_id: str) -> None:
        for later in order.versions:
            if later.replaces == version.record_id and later is not version:
                later.replaces = record_id
        version.other_id = "" if record_id == version.order_id else record_id
        self.changed.add(order.key)

    def name(self, order: LiveOrder, order_id: str, venue_id: str) -> None:
        """The venue has shown that it has the order, and the version of that id."""
        for version in (order.versions[0], order.version(order_id)):
            if version:
                version.is_named = True
        if venue_id and venue_id != order.venue_id and venue_id not in order.former_venue_ids:
            if order.venue_id:
                order.former_venue_ids.append(order.venue_id)
            for dropped in order.former_venue_ids[:-_ALIASES_KEPT]:
                _unindex(self._by_venue_id, dropped, order)
            order.venue_id, order.former_venue_ids = venue_id, order.former_venue_ids[-_ALIASES_KEPT:]
        if order in self:
            if venue_id:
                self._by_venue_id[venue_id] = order
            if order.status != OrdStatus.PENDING_NEW:
                self._unnumber(order.versions[0])
            self.changed.add(order.key)

    def forget_number(self, number: int) -> None:
        if sent := self._by_number.pop(number, None):
            sent[1].number = 0
            self.changed.add(sent[0].key)

    def forget_numbers(self) -> None:
        for number in list(self._by_number):
            self.forget_number(number)

    def restate(self, order: LiveOrder) -> None:
        """The runtime is to be told how the order stands."""
        if order in self:
            order.is_restated, self.restated[order.key] = True, order
            self.changed.add(order.key)
        else:
            self._tell(order, "rejected" if order.status == OrdStatus.REJECTED else "canceled")

    def tell_booked(self) -> None:
        """Once the journal is empty. Fills booked before a record was made would else be awaited for ever."""
        uncounted, self.state.uncounted = dict(self.state.uncounted), []
        self._told_booked.extend(uncounted.items())
        for order, then in uncounted.items():
            filled = min(then, order.filled) if order.skipped_fills else order.filled
            self.state.pending_events.append(
                PendingEvent(order.versions[0].record_id, "booked", filled, order.rounding)
            )

    def tell_booked_again(self) -> None:
        """After a rebuild, which may have gone back to a record that still awaits those fills."""
        # The id of one that ended on an earlier day may be another order's by now.
        today = self.state.today
        self.state.uncounted[:0] = [one for one in self._told_booked if one[0] in self or one[0].day == today]
        self._told_booked.clear()

    def mark_sent(self, order: LiveOrder) -> None:
        order.is_restated = order.is_amended = False
        _unindex(self.restated, order.key, order)
        self.changed.add(order.key)

    def confirm(self, order: LiveOrder, version: Version) -> None:
        """A replace takes over, from those sent before it too."""
        place = order.versions.index(version)
        overtaken, order.versions = order.versions[:place], order.versions[place:]
        self.state.pending_events.append(PendingEvent(version.record_id, "replaced"))
        for one in (*overtaken[1:], version):
            order.outlasts_day = order.outlasts_day if one.outlasts_day is None else one.outlasts_day
        for old in (*overtaken, version):
            self._unnumber(old)
        for old in overtaken:
            if order in self:
                self.add_alias(order, old.order_id)
            else:
                order.aliases.append(old.order_id)

    def withdraw(
        self, order: LiveOrder, version: Version, *, is_reserved: bool = True, has_left: bool = True
    ) -> None:
        """An order or a replace that will never be live."""
        if version not in order.versions:
            return
        if is_reserved:
            self.state.pending_events.append(PendingEvent(version.record_id, "rejected"))
        if version is order.versions[0]:
            if order in self:
                self.remove(order, OrdStatus.REJECTED, is_remembered=has_left)
            return
        order.versions.remove(version)
        self._unnumber(version)
        _unindex(self._by_id, version.order_id, order)
        if version.order_id in self.used_today:
            self.used_today[version.order_id] = None
        if order in self:
            self.changed.add(order.key)
            self.end_unless_replaced(order)

    def end_unless_replaced(self, order: LiveOrder) -> None:
        """For one that is filled or done for the day, and was kept for the answer to a replace."""
        if (
            order in self
            and order.status in (OrdStatus.FILLED, OrdStatus.DONE_FOR_DAY)
            and not order.may_go_on
        ):
            self.end(order, "canceled" if order.status == OrdStatus.FILLED else "expired", order.status)

    def end(self, order: LiveOrder, event: Event, status: str) -> None:
        self._tell(order, event)
        self.remove(order, status)

    def remove(self, order: LiveOrder, status: str, *, is_remembered: bool = True) -> None:
        if order in self:
            self.mark_sent(order)
            del self.by_key[order.key]
        order.status, order.day = status, self.state.today
        # If it comes back, that id may have become another order's.
        order.versions[0].replaces = None
        for version in order.versions:
            self._unnumber(version)
            version.number = 0
        for order_id in (*order.aliases, *(version.order_id for version in order.versions)):
            is_anothers = self.ended.get(order_id, order).sent_after > order.sent_after
            _unindex(self._by_id, order_id, order)
            if is_remembered and not is_anothers:
                _remember(self.ended, order_id, order)
        for venue_id in filter(None, (*order.former_venue_ids, order.venue_id)):
            _unindex(self._by_venue_id, venue_id, order)
            if is_remembered:
                _remember(self.ended_by_venue_id, venue_id, order)

    def _own(self, copy: LiveOrder) -> LiveOrder:
        order = self.by_key.get(copy.key)
        return order if order and order.versions[0].record_id == copy.versions[0].record_id else copy

    def _tell(self, order: LiveOrder, event: Event) -> None:
        pending = PendingEvent(
            order.versions[0].record_id, event, order.filled, order.rounding, order.is_adopted
        )
        self.state.pending_events.append(pending)

    def _index(self, order: LiveOrder, version: Version) -> None:
        holder = self._by_id.get(version.order_id)
        # If the venue has brought back two orders of one ClOrdID, the trader means the newer.
        held = holder.version(version.order_id) if holder else None
        if held is None or held.sent_after < version.sent_after:
            self._by_id[version.order_id] = order
        is_open = version is not order.versions[0] or order.status == OrdStatus.PENDING_NEW
        if version.number and is_open:
            self._by_number[version.number] = order, version
        self.changed.add(order.key)

    def _unnumber(self, version: Version) -> None:
        if (sent := self._by_number.get(version.number)) and sent[1] is version:
            del self._by_number[version.number]


def _remember(memory: dict[str, T], name: str, value: T) -> None:
    memory.pop(name, None)
    memory[name] = value
    if len(memory) > _ENDED_KEPT:
        del memory[next(iter(memory))]


def _unindex(index: dict[str, LiveOrder], name: str, order: LiveOrder) -> None:
    if index.get(name) is order:
        del index[name]
