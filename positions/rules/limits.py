"""Every limit: its setting, its label and its value for display. lua/limits.lua checks the same list.

The settings file, the API, the admin, the desk and what the runtime is sent all follow from LIMITS.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from datetime import date
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, get_args

import msgspec
from msgspec import Meta

from common.amounts import DECIMALS, EXACT, digits, parse_amount, parse_number, plain, rounded, usd
from common.errors import Refused
from common.shapes import AmountOrZero, CurrencyCode, Name, Number, Strict, to_json_data
from positions.rules import measures
from positions.rules.measures import Holding, Holdings, TradingDay, Valued
from rates.fat_finger import RESERVE

Count = Annotated[int, Meta(ge=0, le=2**31 - 1)]
Product = Literal["spot", "forward", "swap", "ndf"]
PRODUCTS: tuple[str, ...] = get_args(Product)

_MOST_PERCENT = Decimal(99_999)


class UsdLimit(Number):
    description = "USD in whole cents, from 0 to 10^15."

    @classmethod
    def parse(cls, value: object) -> Self:
        amount = parse_amount(value, allow_zero=True)
        if rounded(amount, 2) != amount:
            raise Refused("a USD limit is in whole cents")
        return cls(amount)


class Percent(Number):
    description = "From 0 to 100, with at most 4 decimals."

    @classmethod
    def parse(cls, value: object) -> Self:
        percent = parse_number(value)
        if not 0 <= percent <= 100:
            raise Refused("must be from 0 to 100")
        if rounded(percent, PercentLimit.decimals) != percent:
            raise Refused(f"has more than {PercentLimit.decimals} decimals")
        return cls(percent)


class OrderRate(Strict):
    count: Count
    seconds: Annotated[int, Meta(ge=1, le=86_400)]


class BasketLimit(Strict):
    name: Name
    currencies: Annotated[list[CurrencyCode], Meta(min_length=1)]
    limit: UsdLimit


class Usage(msgspec.Struct, omit_defaults=True):
    """One limit and its value now. `percent` is null for a limit of 0.

    With `all_dates` the value is the peak, and `peak_date` its first date if that is still to come.
    """

    code: str
    subject: str
    limit: str
    value: str
    percent: float | None
    peak_date: date | None = None

    @property
    def is_over(self) -> bool:
        return Decimal(self.value) > Decimal(self.limit)

    @property
    def share(self) -> Decimal:
        return share(Decimal(self.value), Decimal(self.limit))


def share(value: Decimal, limit: Decimal) -> Decimal:
    if limit:
        return EXACT.divide(value, limit)
    return Decimal("Infinity") if value else Decimal(0)


def percent_used(value: Decimal, limit: Decimal) -> float:
    """Rounded down to two decimals. Above a limit of 0 it is the most that the runtime counts."""
    return int(min(EXACT.multiply(share(value, limit), 10_000), _MOST_PERCENT * 100)) / 100


def figure_of(code: str, subject: str) -> tuple[str, str]:
    """The figure that a use or a rejection is of. A settlement date or a product has none of its own."""
    return code, subject if BY_CODE[code].row and BY_CODE[code].is_used_up else ""


def label_of(code: str, subject: str | None = "") -> str:
    """DAILY_SETTLEMENT as "Daily settlement"."""
    words = code.replace("_", " ").capitalize().replace("Deescalation", "De-escalation")
    words = BY_CODE[code].label if code in BY_CODE else words
    return f"{words} {subject or ''}".strip()


class Input(NamedTuple):
    """One figure of a form. `kind` is None for a whole number."""

    name: str
    kind: type[Number] | None
    unit: str = ""
    is_text: bool = False


# What a position uses of a limit: a subject such as a currency, if it has several, and the value.
Values = Callable[[Valued], Iterable[tuple[str, Decimal]]]


@dataclass(frozen=True)
class Limit:
    """One figure in USD. The subclasses are the other forms that a setting can have."""

    setting: str
    label: str
    values: Values | None = None  # None: it is about one order, and no position uses it up
    _: KW_ONLY
    meaning: str  # one plain sentence, for forms and pages
    is_usual: bool = False  # so forms show it first
    is_nop: bool = False
    has_peak: bool = False  # with `all_dates`, it holds on every coming date
    note: str = ""  # for a page that has no value to show it with

    number: ClassVar[type[Number] | None] = UsdLimit
    unit: ClassVar[str] = "USD"
    decimals: ClassVar[int] = 2
    # What a form calls one of its rows, for a limit that has several. Without `inputs`, they have a table.
    row: ClassVar[str] = ""
    has_window: ClassVar[bool] = False

    @property
    def code(self) -> str:
        return (self.row or self.setting).upper()

    @property
    def is_used_up(self) -> bool:
        """Whether a position has a value by it. The others are about one order."""
        return bool(self.values or self.has_peak)

    def field(self) -> tuple[str, Any, Any]:
        """Its name, type and default among a pool's limits."""
        return self.setting, self.number | None, None  # type: ignore[operator]

    def for_runtime(self, given: Any) -> Any:
        return digits(Decimal(given), self.decimals)

    def figure_for_runtime(self, given: Any, subject: str) -> tuple[list[str | int], Any]:
        """The keys, as Lua counts them, that lead to one figure within `for_runtime`; and that figure."""
        return [], self.for_runtime(given)

    def loosens(self, old: Any, new: Any) -> bool:
        """Whether a limit that is set as `old` is raised or removed in any respect."""
        return new is None or new > old

    def usage(self, given: Any, position: Valued) -> Iterator[tuple[str, Decimal, Decimal]]:
        """Subject, limit and value."""
        return ((subject, given, value) for subject, value in (self.values(position) if self.values else ()))

    def figures(self, given: Any, currencies: Iterable[str]) -> dict[str, Any]:
        """What can be set one figure at a time: subject -> the figure now, or None."""
        return {"": given}

    def patch(self, given: Any, subject: str, figure: Decimal | None, seconds: int | None) -> Any:
        """The merge patch that sets or removes one figure."""
        return figure if figure is None or self.number else int(figure)

    def is_named(self, patch: Any, subject: str) -> bool:
        """Whether a merge patch of this limit states that figure."""
        return True

    def inputs(self) -> list[Input]:
        return [] if self.row else [Input(self.setting, self.number, self.unit)]

    def to_inputs(self, given: Any) -> list[Any]:
        return [given]

    def from_inputs(self, typed: list[Any]) -> Any:
        return typed[0]

    def remark(self, given: Any) -> str:
        return self.note or self.unit


class PercentLimit(Limit):
    number, unit, decimals = Percent, "percent", 4


class CountLimit(Limit):
    number, unit, decimals = None, "", 0

    def field(self) -> tuple[str, Any, Any]:
        return self.setting, Count | None, None


class RateLimit(CountLimit):
    has_window = True

    def field(self) -> tuple[str, Any, Any]:
        return self.setting, OrderRate | None, None

    def for_runtime(self, given: OrderRate) -> Any:
        return given

    def loosens(self, old: OrderRate, new: OrderRate | None) -> bool:
        return new is None or new.count > old.count or new.seconds < old.seconds

    def figures(self, given: OrderRate | None, currencies: Iterable[str]) -> dict[str, Any]:
        return {"": given and given.count}

    def patch(self, given: Any, subject: str, figure: Decimal | None, seconds: int | None) -> Any:
        return None if figure is None else {"count": int(figure), "seconds": seconds}

    def inputs(self) -> list[Input]:
        return [Input(f"{self.setting}_{name}", None) for name in OrderRate.__struct_fields__]

    def to_inputs(self, given: OrderRate | None) -> list[Any]:
        return [given.count, given.seconds] if given else [None, None]

    def from_inputs(self, typed: list[Any]) -> Any:
        if typed.count(None) == 1:
            raise Refused("An order rate needs both a count and seconds.")
        return None if typed[0] is None else {"count": typed[0], "seconds": typed[1]}

    def remark(self, given: OrderRate) -> str:
        return f"Orders within {given.seconds:,} s"


class CurrencyLimits(Limit):
    number, unit, decimals, row = AmountOrZero, "", DECIMALS, "currency"

    def field(self) -> tuple[str, Any, Any]:
        return self.setting, dict[CurrencyCode, AmountOrZero], {}

    def for_runtime(self, given: dict[str, Decimal]) -> Any:
        return {code: digits(limit, self.decimals) for code, limit in given.items()}

    def figure_for_runtime(self, given: dict[str, Decimal], subject: str) -> tuple[list[str | int], Any]:
        return [subject], self.for_runtime(given)[subject]

    def loosens(self, old: dict[str, Decimal], new: dict[str, Decimal]) -> bool:
        """One more currency is one that could not be traded."""
        opened = new.keys() - old.keys() - {RESERVE}
        return bool(opened) or any(code not in new or new[code] > limit for code, limit in old.items())

    def usage(self, given: dict[str, Decimal], position: Valued) -> Iterator[tuple[str, Decimal, Decimal]]:
        return ((code, limit, position.holdings.get(code, Holding()).worst) for code, limit in given.items())

    def figures(self, given: dict[str, Decimal], currencies: Iterable[str]) -> dict[str, Any]:
        return {code: given.get(code) for code in currencies}

    def patch(self, given: Any, subject: str, figure: Decimal | None, seconds: int | None) -> Any:
        return {subject: figure}

    def is_named(self, patch: Any, subject: str) -> bool:
        return subject in (patch or ())


class BasketLimits(Limit):
    row = "basket"

    def field(self) -> tuple[str, Any, Any]:
        return self.setting, list[BasketLimit], []

    def for_runtime(self, given: list[BasketLimit]) -> Any:
        return [{**to_json_data(basket), "limit": digits(basket.limit, self.decimals)} for basket in given]

    def figure_for_runtime(self, given: list[BasketLimit], subject: str) -> tuple[list[str | int], Any]:
        place = [basket.name for basket in given].index(subject)
        return [place + 1, "limit"], self.for_runtime(given)[place]["limit"]

    def loosens(self, old: list[BasketLimit], new: list[BasketLimit]) -> bool:
        """Any other grouping lets some currency go further."""
        was, now = ({frozenset(one.currencies): one.limit for one in given} for given in (old, new))
        return was.keys() != now.keys() or any(now[codes] > limit for codes, limit in was.items())

    def usage(self, given: list[BasketLimit], position: Valued) -> Iterator[tuple[str, Decimal, Decimal]]:
        return ((one.name, one.limit, measures.exposure(position.only(one.currencies))) for one in given)

    def figures(self, given: list[BasketLimit], currencies: Iterable[str]) -> dict[str, Any]:
        return {basket.name: basket.limit for basket in given}

    def patch(self, given: Any, subject: str, figure: Decimal | None, seconds: int | None) -> Any:
        baskets = [one | {"limit": figure} if one["name"] == subject else one for one in to_json_data(given)]
        return [basket for basket in baskets if basket["limit"] is not None]

    def is_named(self, patch: Any, subject: str) -> bool:
        """Baskets can only be sent as a whole list, which names none of them."""
        return False


class ProductLimit(CountLimit):
    """A list of what may be traded. Each product is a figure: 1 if it may be, and 0 if not."""

    row = "products"

    def field(self) -> tuple[str, Any, Any]:
        return self.setting, list[Product] | None, None

    def for_runtime(self, given: list[str]) -> Any:
        return {product: product in given for product in PRODUCTS}

    def figure_for_runtime(self, given: list[str], subject: str) -> tuple[list[str | int], Any]:
        return [subject], subject in given

    def loosens(self, old: list[str], new: list[str] | None) -> bool:
        return not set(PRODUCTS if new is None else new) <= set(old)

    def figures(self, given: list[str] | None, currencies: Iterable[str]) -> dict[str, Any]:
        return {product: None if given is None else int(product in given) for product in PRODUCTS}

    def patch(self, given: Any, subject: str, figure: Decimal | None, seconds: int | None) -> Any:
        if figure not in (None, 0, 1):
            raise Refused("is 1 for a product that may be traded, and 0 for one that may not")
        others = {*(PRODUCTS if given is None else given)} - {subject}
        allowed = [one for one in PRODUCTS if one in others or (one == subject and figure != 0)]
        return None if figure is None and len(allowed) == len(PRODUCTS) else allowed

    def inputs(self) -> list[Input]:
        return [Input(self.setting, None, f"Any of {', '.join(PRODUCTS)}; or none.", is_text=True)]

    def to_inputs(self, given: list[str] | None) -> list[Any]:
        return [None if given is None else self.remark(given)]

    def from_inputs(self, typed: list[Any]) -> Any:
        words = (typed[0] or "").lower().replace(",", " ").split()
        if words != ["none"] and not set(words) <= set(PRODUCTS):
            raise Refused(f"Name any of {', '.join(PRODUCTS)}; or write none.")
        return [one for one in PRODUCTS if one in words] if words else None

    def remark(self, given: list[str]) -> str:
        return ", ".join(given) or "none"


def _one(measure: Callable[[Valued], Decimal]) -> Values:
    return lambda position: [("", measure(position))]


def _of_today(measure: Callable[[Holdings, TradingDay], Decimal]) -> Values:
    return lambda position: [("", measure(position.holdings, position.today))] if position.today else []


_NOP: dict[str, Any] = {"is_nop": True, "has_peak": True}

LIMITS = (
    Limit("downside", "Downside", _one(measures.downside), **_NOP,
          meaning="The USD value of all short positions, if the live orders that add to them fill."),
    Limit("upside", "Upside", _one(measures.upside), **_NOP,
          meaning="The USD value of all long positions, if the live orders that add to them fill."),
    Limit("exposure", "Exposure", _one(measures.exposure), **_NOP,
          meaning="The USD value of the long and the short positions together, in all currencies but USD."),
    Limit("displacement", "Displacement", _one(measures.displacement), **_NOP,
          meaning="The USD value of the long or the short positions, whichever is larger, without USD."),
    Limit("pending", "Pending", _one(measures.pending),
          meaning="The USD size of all live orders together."),
    Limit("single_order", "Single order", note="USD for each order", is_usual=True,
          meaning="The USD size of any one order."),
    Limit("daily_settlement", "Daily settlement", measures.daily_settlements, note="USD; nothing is due",
          is_usual=True, meaning="The USD value of what must be paid on any one settlement date."),
    Limit("daily_volume", "Daily volume", _of_today(measures.daily_volume),
          meaning="The USD size of today's fills and of the live orders, buys and sells added up."),
    Limit("daily_loss", "Daily loss", _of_today(measures.daily_loss), is_usual=True,
          meaning="The USD lost since the last roll, beyond which only closing orders pass."),
    PercentLimit("price_band", "Price band", note="Percent through the reference cross", is_usual=True,
                 meaning="The percent by which an order's price may be worse than the reference rate."),
    CountLimit("live_orders", "Live orders", _one(lambda position: Decimal(position.live_orders)),
               meaning="The number of orders that may be live at once."),
    RateLimit("order_rate", "Order rate",
              meaning="The number of orders that may be sent within so many seconds."),
    CountLimit("tenor_days", "Tenor", note="Days to the last settlement date",
               meaning="The number of days from today to an order's last settlement date."),
    ProductLimit("products", "Product",
                 meaning="Which of spot, forward, swap and ndf may be traded."),
    CurrencyLimits("currency", "Currency", has_peak=True,
                   meaning="The position in one currency, long or short, in that currency."),
    BasketLimits("baskets", "Basket", has_peak=True,
                 meaning="The USD value of the long and the short positions in a set of currencies."),
)  # fmt: skip
INPUTS = {one.name: one for limit in LIMITS for one in limit.inputs()}
BY_SETTING = {limit.setting: limit for limit in LIMITS}
BY_CODE = {limit.code: limit for limit in LIMITS}

_UNSET = {limit.setting: limit.field()[2] for limit in LIMITS}


def _put_in_order(limits: Any) -> None:
    """So that two lists of the same products are equal."""
    if limits.products:
        limits.products = [product for product in PRODUCTS if product in limits.products]


Limits: Any = msgspec.defstruct(
    "Limits",
    [limit.field() for limit in LIMITS],
    bases=(Strict,),
    module=__name__,
    namespace={"__post_init__": _put_in_order},
)


def is_given(limits: Any, setting: str) -> bool:
    """An empty list of products is a limit, and the strictest."""
    return bool(getattr(limits, setting) != _UNSET[setting])


def given_in(limits: Any) -> Iterator[tuple[Limit, Any]]:
    """The limits that are set, each with its setting."""
    return ((limit, getattr(limits, limit.setting)) for limit in LIMITS if is_given(limits, limit.setting))


def usage(limits: Any, position: Valued) -> list[Usage]:
    found = []
    for limit, given in given_in(limits):
        show = usd if limit.unit == "USD" else plain
        for subject, most, value, day in _peaks(limit, given, position):
            percent = int(value * 10_000 / most) / 100 if most else None
            found.append(Usage(limit.code, subject, show(Decimal(most)), show(value), percent, day))
    return found


def _peaks(limit: Limit, given: Any, position: Valued) -> Iterable[tuple[str, Decimal, Decimal, date | None]]:
    peaks: dict[str, tuple[str, Decimal, Decimal, date | None]] = {
        one[0]: (*one, None) for one in limit.usage(given, position)
    }
    for day, holdings in position.ahead if limit.has_peak else ():
        for subject, most, value in limit.usage(given, Valued(holdings, position.weights)):
            if value > peaks[subject][2]:
                peaks[subject] = subject, most, value, day
    return peaks.values()
