"""An order as the runtime stores it, and as Postgres keeps it for a rebuild."""

from datetime import date
from decimal import Decimal
from typing import Literal

import msgspec

from common.amounts import ZERO

Status = Literal[
    "live",
    "pending",  # a replace that the venue has not answered
    "refused",  # rejected by Reflector; "rejected" is the venue's word
    "filled",
    "canceled",
    "rejected",
    "expired",
    "replaced",
    "replace_rejected",
]


class FarLeg(msgspec.Struct, array_like=True, frozen=True):
    """A swap's second trade. `quantity` is in the order's dealt currency, and `amount` in the other."""

    quantity: Decimal
    price: Decimal | None
    settle_date: date
    fixing_date: date | None
    amount: Decimal
    leeway: Decimal = ZERO  # without a price, by how much less the amount may turn out
    points: Decimal | None = None  # if they were asked for, and the price follows from them

    @property
    def asked_price(self) -> tuple[Decimal | None, Decimal | None]:
        return self.price if self.points is None else None, self.points


class Version(msgspec.Struct, array_like=True, frozen=True, omit_defaults=True):
    order_id: str
    quantity: Decimal
    buy_amt: Decimal
    sell_amt: Decimal
    far: FarLeg | None = None


class Order(msgspec.Struct, array_like=True, gc=False):
    """Stored as a JSON array, so a new field goes last and has a default."""

    user_id: int
    user: str
    order_id: str
    business_date: date
    # As it was asked for.
    symbol: str
    side: str
    currency: str
    quantity: Decimal
    price: Decimal | None
    # As it was worked out.
    buy_ccy: str
    buy_amt: Decimal
    sell_ccy: str
    sell_amt: Decimal
    settle_date: date
    other_decimals: int
    asked_settle_date: date | None = None
    asked_expiry: str | None = None
    replaces: str | None = None
    # Its life since.
    status: Status = "live"
    filled: Decimal = ZERO
    # One id has the reservation. Those that it replaced, or that may replace it, point to it.
    current_id: str | None = None
    pending: tuple[Version, ...] = ()
    fills_seq: int = 0
    sender: str = ""  # the key that sent it, as the event log names it
    inherits_date: bool = False  # a replace of an order that named its settlement date
    # The highest cumulative quantity that the venue has stated, and how much of it is still to be booked.
    venue_filled: Decimal = ZERO
    unbooked: Decimal = ZERO
    # By how much the venue's last word was below the fills: a bust or a correction is on its way.
    overbooked: Decimal = ZERO
    # The reports on this id that stated a cumulative quantity, so that one which is sent again is known.
    announcements: tuple[tuple[str, Decimal], ...] = ()
    is_evergreen: bool = False  # its user is, so it counts on every coming date
    fixing_date: date | None = None
    far: FarLeg | None = None
    # Of a swap: the fills of each leg that were reported alone, and how much of `filled` they make together.
    near_alone: Decimal = ZERO
    far_alone: Decimal = ZERO
    paired: Decimal = ZERO
    tenor: str | None = None  # if that was asked for, and `asked_settle_date` follows from it

    @property
    def is_live(self) -> bool:
        return self.status in ("live", "pending")

    @property
    def reserves(self) -> bool:
        """An order that has ended still does while fills of it are on their way."""
        return self.status in ("live", "pending") or bool(self.unbooked)

    @property
    def has_own_date(self) -> bool:
        return self.inherits_date or self.asked_settle_date is not None

    @property
    def version(self) -> Version:
        return Version(self.order_id, self.quantity, self.buy_amt, self.sell_amt, self.far)

    @property
    def far_date(self) -> date:
        """The last settlement date. A near leg for spot moves on with each roll, and may reach it."""
        return max(self.settle_date, self.far.settle_date) if self.far else self.settle_date

    @property
    def content(self) -> tuple[object, ...]:
        """What must be the same for an id that is sent again to be a retry."""
        asked = (self.tenor or self.asked_settle_date, self.asked_expiry, self.replaces)
        far = self.far and (self.far.quantity, self.far.asked_price, self.far.settle_date)
        # A replace takes them from its order.
        fixings = None if self.replaces else (self.fixing_date, self.far and self.far.fixing_date)
        return (self.symbol, self.side, self.currency, self.quantity, self.price, *asked, far, fixings)


def as_live(order: Order) -> Order:
    return msgspec.structs.replace(order, status="live", current_id=None, pending=())


_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Order).decode


def _defaults_from(field: str) -> bytes:
    count = len(Order.__struct_fields__) - Order.__struct_fields__.index(field)
    return b"," + _encode(Order.__struct_defaults__[-count:])[1:]


# Most records end in nothing but defaults, which would be a third of their length.
_PLAIN_END, _OUTRIGHT_END = _defaults_from("inherits_date"), _defaults_from("fixing_date")


def encode(order: Order) -> str:
    whole = _encode(order)
    if (short := whole.removesuffix(_PLAIN_END)) == whole:
        short = whole.removesuffix(_OUTRIGHT_END)
    return whole.decode() if short == whole else f"{short.decode()}]"


def decode(stored: str) -> tuple[Order, str]:
    """The order, and the JSON of the reasons that follow a refused one after a tab."""
    record, _, reasons = stored.partition("\t")
    order = _decode(record)
    if reasons:
        order.status = "refused"
    return order, reasons or "[]"
