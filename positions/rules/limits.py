"""Every limit: its setting, its label and its value for display. lua/limits.lua checks the same list.

The settings file, the API, the admin, the desk and what the runtime is sent all follow from LIMITS.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import msgspec
from msgspec import Meta

from common.amounts import DECIMALS, digits, parse_amount, parse_number, plain, rounded, usd
from common.errors import Refused
from common.shapes import AmountOrZero, CurrencyCode, Name, Number, Strict, to_json_data
from positions.rules import measures
from positions.rules.measures import Holding, Holdings, TradingDay, Valued
from rates.fat_finger import RESERVE

Count = Annotated[int, Meta(ge=0, le=2**31 - 1)]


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


class Usage(msgspec.Struct):
    """One limit and its value now. `percent` is null for a limit of 0."""

    code: str
    subject: str
    limit: str
    value: str
    percent: float | None


class Input(NamedTuple):
    """One figure of a form. `kind` is None for a whole number."""

    name: str
    kind: type[Number] | None
    unit: str = ""


# What a position uses of a limit: a subject such as a currency, if it has several, and the value.
Values = Callable[[Valued], Iterable[tuple[str, Decimal]]]


@dataclass(frozen=True)
class Limit:
    """One figure in USD. The subclasses are the other forms that a setting can have."""

    setting: str
    label: str
    values: Values | None = None  # None: it is about one order, and no position uses it up
    _: KW_ONLY
    is_nop: bool = False
    note: str = ""  # for a page that has no value to show it with

    number: ClassVar[type[Number] | None] = UsdLimit
    unit: ClassVar[str] = "USD"
    decimals: ClassVar[int] = 2
    # What a form calls one of its rows, for a limit that has several. They have a table of their own.
    row: ClassVar[str] = ""
    has_window: ClassVar[bool] = False

    @property
    def code(self) -> str:
        return (self.row or self.setting).upper()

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


def _one(measure: Callable[[Valued], Decimal]) -> Values:
    return lambda position: [("", measure(position))]


def _of_today(measure: Callable[[Holdings, TradingDay], Decimal]) -> Values:
    return lambda position: [("", measure(position.holdings, position.today))] if position.today else []


LIMITS = (
    Limit("downside", "Downside", _one(measures.downside), is_nop=True),
    Limit("upside", "Upside", _one(measures.upside), is_nop=True),
    Limit("exposure", "Exposure", _one(measures.exposure), is_nop=True),
    Limit("displacement", "Displacement", _one(measures.displacement), is_nop=True),
    Limit("pending", "Pending", _one(measures.pending)),
    Limit("single_order", "Single order", note="USD for each order"),
    Limit("daily_settlement", "Daily settlement", measures.daily_settlements, note="USD; nothing is due"),
    Limit("daily_volume", "Daily volume", _of_today(measures.daily_volume)),
    Limit("daily_loss", "Daily loss", _of_today(measures.daily_loss)),
    PercentLimit("price_band", "Price band", note="Percent through the reference cross"),
    CountLimit("live_orders", "Live orders", _one(lambda position: Decimal(position.live_orders))),
    RateLimit("order_rate", "Order rate"),
    CurrencyLimits("currency", "Currency"),
    BasketLimits("baskets", "Basket"),
)
BY_SETTING = {limit.setting: limit for limit in LIMITS}
BY_CODE = {limit.code: limit for limit in LIMITS}

Limits: Any = msgspec.defstruct(
    "Limits", [limit.field() for limit in LIMITS], bases=(Strict,), module=__name__
)


def given_in(limits: Any) -> Iterator[tuple[Limit, Any]]:
    """The limits that are set, each with its setting."""
    found = ((limit, getattr(limits, limit.setting)) for limit in LIMITS)
    return ((limit, given) for limit, given in found if given not in (None, {}, []))


def usage(limits: Any, position: Valued) -> list[Usage]:
    found = []
    for limit, given in given_in(limits):
        show = usd if limit.unit == "USD" else plain
        for subject, most, value in limit.usage(given, position):
            percent = int(value * 10_000 / most) / 100 if most else None
            found.append(Usage(limit.code, subject, show(Decimal(most)), show(value), percent))
    return found
