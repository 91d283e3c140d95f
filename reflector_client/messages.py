"""What a gateway sends and is told. The fields are those of the HTTP API."""

from dataclasses import KW_ONLY, dataclass, field, fields
from datetime import date, datetime
from decimal import Decimal
from typing import Any, Literal, TypeVar

# Never a float: it cannot hold most amounts.
Amount = Decimal | int | str
Side = Literal["buy", "sell"]
VenueEvent = Literal["canceled", "rejected", "expired", "replaced", "replace_rejected"]

T = TypeVar("T")


@dataclass(frozen=True)
class FarLeg:
    """What makes an order a swap: the opposite trade on a later date, by default of the same quantity."""

    settle_date: date
    price: Amount | None = None
    _: KW_ONLY
    points: Amount | None = None  # in place of a price
    quantity: Amount | None = None
    fixing_date: date | None = None


@dataclass(frozen=True, kw_only=True)
class FarFill:
    """The far leg of a swap's fill. It buys the currency that the near leg sold."""

    settle_date: date
    buy_amt: Amount
    sell_amt: Amount
    fixing_date: date | None = None


@dataclass(frozen=True)
class Order:
    """The id is the gateway's own, which is what makes a retry safe. No price means at market."""

    user: str
    order_id: str
    symbol: str
    side: Side
    quantity: Amount
    price: Amount | None = None
    _: KW_ONLY
    currency: str | None = None
    settle_date: date | None = None
    replaces: str | None = None
    fixing_date: date | None = None
    far: FarLeg | None = None
    tenor: str | None = None  # such as "3M", in place of a settle_date


@dataclass(frozen=True, kw_only=True)
class Fill:
    """It names its user, a credential, or both."""

    user: str | None = None
    credential_id: int | None = None
    exec_id: str
    trade_date: date
    buy_ccy: str
    buy_amt: Amount
    sell_ccy: str
    sell_amt: Amount
    order_id: str | None = None
    settle_date: date | None = None
    venue_name: str | None = None
    corrects: str | None = None
    fixing_date: date | None = None
    far: FarFill | None = None
    transact_time: datetime | None = None  # with its zone


@dataclass(frozen=True)
class Reason:
    code: str
    pool: str | None = None
    limit: str | None = None
    value: str | None = None
    subject: str | None = None
    detail: str | None = None
    peak_date: str | None = None


@dataclass(frozen=True)
class Decision:
    order_id: str
    accepted: bool
    reasons: tuple[Reason, ...]
    # True if the order was decided before. Not compared, so that a retry's answer equals the first.
    repeated: bool = field(default=False, compare=False)

    def __bool__(self) -> bool:
        """So that `if client.order(...)` is never a wrong yes."""
        return self.accepted

    @property
    def codes(self) -> list[str]:
        return [reason.code for reason in self.reasons]


@dataclass(frozen=True)
class Standing:
    """A heartbeat's reply. The lists name pools at or below the one that it was for."""

    mode: str
    cancel_all: bool
    disconnect: bool
    unplugged: list[str]
    resync_required: list[str]


@dataclass(frozen=True)
class Resynced:
    adopted: list[str]
    ended: list[str]
    unlisted: list[str]
    awaiting: list[str] = field(default_factory=list)  # other keys that have yet to resync


def to_body(values: dict[str, Any]) -> dict[str, Any]:
    return {name: _to_json(name, value) for name, value in values.items() if value is not None}


def _to_json(name: str, value: Any) -> Any:
    if isinstance(value, float):
        raise TypeError(f"{name} is a float; give a Decimal, an int or a string")
    if isinstance(value, (FarLeg, FarFill)):
        return to_body(vars(value))
    if isinstance(value, Decimal):
        return format(value, "f")
    return value.isoformat() if isinstance(value, date) else value


def from_body(kind: type[T], body: dict[str, Any]) -> T:
    """Fields that a newer server adds are passed over."""
    known = {one.name for one in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in body.items() if name in known})


def to_decision(body: dict[str, Any]) -> Decision:
    reasons = tuple(from_body(Reason, reason) for reason in body["reasons"])
    return Decision(body["order_id"], body["decision"] == "accepted", reasons, body.get("repeated", False))
