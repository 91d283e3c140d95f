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


class Version(msgspec.Struct, array_like=True, frozen=True):
    order_id: str
    quantity: Decimal
    buy_amt: Decimal
    sell_amt: Decimal


class Order(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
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
        return Version(self.order_id, self.quantity, self.buy_amt, self.sell_amt)

    @property
    def content(self) -> tuple[object, ...]:
        """What must be the same for an id that is sent again to be a retry."""
        asked = (self.asked_settle_date, self.asked_expiry, self.replaces)
        return (self.symbol, self.side, self.currency, self.quantity, self.price, *asked)


def as_live(order: Order) -> Order:
    return msgspec.structs.replace(order, status="live", current_id=None, pending=())


_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Order).decode


def encode(order: Order) -> str:
    return _encode(order).decode()


def decode(stored: str) -> tuple[Order, str]:
    """The order, and the JSON of the reasons that follow a refused one after a tab."""
    record, _, reasons = stored.partition("\t")
    order = _decode(record)
    if reasons:
        order.status = "refused"
    return order, reasons or "[]"
