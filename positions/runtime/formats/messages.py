"""What the runtime's functions are sent. Lua reads the same names; fields.py gives it those of arrays."""

from datetime import date
from decimal import Decimal

from msgspec import Raw, Struct
from msgspec.structs import astuple

from common.amounts import DECIMALS, EXACT
from positions.rules.orders.reasons import Reason

# An amount travels as two integers that a double holds exactly; see lua/numbers/amounts.lua.
LIMB = 10**15
_TO_UNITS = Decimal(DECIMALS)


def to_units(amount: Decimal) -> int:
    return int(amount.scaleb(_TO_UNITS, EXACT)) if amount else 0


def from_units(units: int) -> Decimal:
    return Decimal(units).scaleb(-DECIMALS, EXACT)


def to_limbs(amount: Decimal) -> tuple[int, int]:
    return divmod(int(amount.scaleb(_TO_UNITS, EXACT)), LIMB)


def from_limbs(hi: float, lo: float) -> Decimal:
    return from_units(int(hi) * LIMB + int(lo))


class Cached(Struct):
    """What the caller has cached of a tree. A call refuses to act on what is out of date."""

    settings_id: str
    rates_version: int
    # The furthest that this process has seen the tree get. A tree that says less has lost orders.
    generation: str
    position: int


class Replace(Struct):
    """The record that has the reservation, and the replace's whole amounts."""

    current_field: str
    current_was: str
    current_becomes: str
    raises: bool
    reopens: bool  # by FIX, an order that was filled
    buy_hi: int
    buy_lo: int
    sell_hi: int
    sell_lo: int


# Currency -> a date, and the numbers by which `up` and `down` change from then on. "" stands for today.
Steps = dict[str, list[tuple[str, int, int, int, int]]]


class FarPart(Struct, omit_defaults=True):
    """What a swap adds to the reservation the other way round, and to what is due on its far date."""

    settle_date: date
    buy_hi: int
    buy_lo: int
    sell_hi: int
    sell_lo: int
    due_hi: int
    due_lo: int
    price: Decimal | None = None
    allowance: int = 0


class Swap(Struct):
    """The amounts are those of its larger leg, and what it adds to what is due on its near date."""

    far: FarPart
    buy_hi: int
    buy_lo: int
    sell_hi: int
    sell_lo: int
    due_hi: int
    due_lo: int
    offsets: dict[str, tuple[int, int]]
    # For where only closing orders pass: what its near leg buys and sells, and what its far leg has more.
    near: list[tuple[int, int]]
    points: dict[str, tuple[int, int]]
    may_close: bool


class Candidate(Struct, array_like=True, gc=False):
    """An order to decide. Its amounts are what it would add to the reservation."""

    field: str
    record: str
    path: str
    settle_date: date
    buy_ccy: str
    buy_hi: int
    buy_lo: int
    sell_ccy: str
    sell_hi: int
    sell_lo: int
    price: Decimal | None
    buys_base: bool
    tenor_days: int
    faults: list[Reason] | None = None
    replace: Replace | None = None
    is_at_feeds_price: bool = False  # its price is in range only of what the feeds say of a held rate
    steps: Steps | None = None  # in a tree with `all_dates`
    products: list[str] | None = None  # None for spot
    allowance: int = 0  # for its forward points, in millionths of the cross
    is_cash_settled: bool = False
    swap: Swap | None = None


_DEFAULTS = Candidate.__struct_defaults__
_REQUIRED = len(Candidate.__struct_fields__) - len(_DEFAULTS)


def as_sent(candidate: Candidate) -> tuple[object, ...]:
    """Most have nothing but defaults at their end, and Lua is slow to unpack a nil."""
    values = astuple(candidate)
    return values[:_REQUIRED] if values[_REQUIRED:] == _DEFAULTS else values


class DryRun(Struct):
    """What its earlier calls would have stored: pools as Lua returned them, and records by field."""

    pools: dict[str, Raw] = {}
    records: dict[str, str] = {}


class Check(Struct, array_like=True):
    cached: Cached
    orders: list[tuple[object, ...]]  # candidates
    dry_run: DryRun | bool
    max_backlog: int


class Step(Struct):
    """One call of the posting `seq`, for a tree that has got as far as `after`."""

    seq: int
    after: int
    part: int
    is_last: bool


class SettingsStep(Struct):
    """One call of publishing the settings as of the event `seq`, over those as of `after`."""

    seq: int
    after: int
    is_last: bool


class Move(Struct):
    """What to add to one pool: the numbers of a fields.Holding, Day or Turnover."""

    holdings: dict[str, list[int]] = {}
    days: dict[str, tuple[int, int]] = {}
    live: int = 0
    turnover: dict[str, list[int]] = {}
    steps: Steps = {}


class PoolText(Struct):
    """`definition` is for readers: a position is shown with the very limits that it is checked against."""

    name: str
    rules: str
    rules_id: str
    definition: str


class OrderWrite(Struct, array_like=True, gc=False):
    """Without a record, the stored one only has to be as it `was`."""

    field: str
    was: str
    record: str = ""
    reserves: bool = False


class Change(Struct, kw_only=True):
    """A gateway's change carries its cache, and recovery's a generation. With neither, the tree must be open.

    An empty value in `head`, `head_was` or `hashes` stands for no such field.
    """

    cached: Cached | None = None
    generation: str | None = None
    step: Step | None = None
    settings: SettingsStep | None = None
    head_was: dict[str, str] = {}
    head: dict[str, str] = {}
    hashes: dict[str, dict[str, str]] = {}
    pools: dict[str, PoolText] = {}
    moves: dict[str, Move] = {}  # by a pool's id, or the ids of several with spaces between
    review_later: bool = False  # by a sweep
    orders: list[OrderWrite] = []
    lines: list[str] = []
    recorded_stops: dict[str, bool] = {}
    max_backlog: int | None = None
    beat: int | None = None
    trim_before: str | None = None


class Sweep(Struct):
    generation: str
    pools: list[str]


class Lookup(Struct):
    hash: str
    fields: list[str]
    generation: str | None = None


class AlertLine(Struct, omit_defaults=True):
    """An alert on its way to Postgres. `is_fall` marks no alert, but that a use has fallen to `level`."""

    code: str
    pool: str
    subject: str = ""
    limit: str = ""
    value: str = ""
    level: int | None = None
    restored: bool = False  # by a rebuild of an earlier release, which may merely have found it again
    is_fall: bool = False
    detail: str = ""
    peak_date: str = ""
