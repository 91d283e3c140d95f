"""What the Lua scripts are sent. The field names are those that they read."""

from datetime import date
from decimal import Decimal

from msgspec import Struct

from common.amounts import DECIMALS, EXACT

# An amount travels as two integers that a double holds exactly; see lua/amounts.lua.
LIMB = 10**15
_TO_UNITS = Decimal(DECIMALS)


def to_units(amount: Decimal) -> int:
    return int(amount.scaleb(_TO_UNITS, EXACT))


def from_units(units: int) -> Decimal:
    return Decimal(units).scaleb(-DECIMALS, EXACT)


def to_limbs(amount: Decimal) -> tuple[int, int]:
    return divmod(int(amount.scaleb(_TO_UNITS, EXACT)), LIMB)


def from_limbs(hi: float, lo: float) -> Decimal:
    return from_units(int(hi) * LIMB + int(lo))


class Reason(Struct, omit_defaults=True, frozen=True):
    """Why an order is rejected. `subject` is the currency, basket or settlement date concerned."""

    code: str
    pool: str | None = None
    limit: str | None = None
    value: str | None = None
    subject: str | None = None
    detail: str | None = None


class Session(Struct):
    """What the caller believes of a tree. A script refuses to act on beliefs that are out of date."""

    stamp: str
    rates: int
    # The furthest that this process has seen the tree get. A tree that says less has lost orders.
    generation: str
    position: int


class Replace(Struct):
    holder_field: str
    holder_was: str
    holder_becomes: str
    raises: bool
    buy_hi: int
    buy_lo: int
    sell_hi: int
    sell_lo: int


class Candidate(Struct, array_like=True, omit_defaults=True, gc=False):
    """An order to decide. Its amounts are what it would add to the reservation.

    An array, which Lua reads faster than a map: the scripts name its fields in this order.
    """

    field: str
    record: str
    path: str
    settle_date: date
    buy_ccy: str
    buy_hi: int
    buy_lo: int
    buy_rate: float
    sell_ccy: str
    sell_hi: int
    sell_lo: int
    sell_rate: float
    faults: list[Reason] | None = None
    replace: Replace | None = None


class Check(Struct, array_like=True):
    session: Session
    orders: list[Candidate]
    dry_run: bool
    max_backlog: int


class Step(Struct):
    """One part of applying the event `seq` to a tree, which must have got as far as `after`."""

    counter: str
    seq: int
    after: int
    part: int
    is_last: bool


class Move(Struct):
    """What to add to one pool. Even an empty move revalues the pool and reviews its alerts."""

    holdings: dict[str, list[int]] = {}
    days: dict[str, tuple[int, int]] = {}
    live: int = 0
    all_days: bool = False


class OrderWrite(Struct):
    field: str
    was: str
    record: str
    is_live: bool


class Change(Struct, kw_only=True):
    """A gateway's change carries a session; one made under the recovery locks, a generation.

    An empty value in `head` or `hashes` deletes the field.
    """

    session: Session | None = None
    generation: str | None = None
    step: Step | None = None
    head: dict[str, str] = {}
    hashes: dict[str, dict[str, str]] = {}
    rules: dict[str, str] = {}
    moves: dict[str, Move] = {}
    orders: list[OrderWrite] = []
    lines: list[str] = []
    max_backlog: int | None = None
    skip_missing: bool = False  # for a review, which may name a pool before it is published
    beat: int | None = None
    trim_before: str | None = None


class Lookup(Struct):
    hash: str
    fields: list[str]
    generation: str | None = None


class AlertLine(Struct, omit_defaults=True):
    """An alert on its way to Postgres. `restored` marks one that a rebuild may merely have found again."""

    code: str
    pool: str
    subject: str = ""
    limit: str = ""
    value: str = ""
    level: int | None = None
    restored: bool = False
    detail: str = ""
