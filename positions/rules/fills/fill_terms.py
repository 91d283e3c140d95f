"""What makes a fill bookable, whichever way it arrives."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta
from msgspec.structs import replace

from common import names
from common.amounts import DECIMALS, EXACT, rounded
from common.errors import Forbidden, Refused
from common.shapes import Amount, AmountOrZero, CurrencyCode, Label, Name, Strict
from positions.rules.dates import forwards
from positions.rules.dates.business_date import EARLIEST_DATE, LATEST_DATE
from positions.rules.dates.spot_date import spot_date
from positions.rules.dates.tenors import Tenor, tenor_date

Id = Annotated[int, Meta(ge=0, le=2**63 - 1)]

# A file asks for the same few pairs and days in every row.
_spot_date = lru_cache(10_000)(spot_date)


class FarFill(Strict, kw_only=True):
    """A swap's far leg. It buys the currency that the near leg sold."""

    settle_date: date
    buy_amt: Amount
    sell_amt: Amount
    fixing_date: date | None = None


class NewFill(Strict, kw_only=True):
    """A fill as it is reported. It names its user, a credential, or both."""

    user: Name | None = None
    credential_id: Id | None = None
    exec_id: Name
    trade_date: date
    venue_name: Label | None = None
    buy_ccy: CurrencyCode
    buy_amt: AmountOrZero
    sell_ccy: CurrencyCode
    sell_amt: AmountOrZero
    settle_date: date | None = None
    fixing_date: date | None = None
    far: FarFill | None = None
    tenor: Tenor | None = None
    expires_at_settlement: bool | None = None
    expiry: Literal["settlement", "evergreen"] | None = None
    order_id: Label | None = None
    corrects: Label | None = None
    internal: bool = False
    validity: bool = True
    seq_num: Id | None = None
    comp_id: Label | None = None
    taker: bool | None = None
    client_id: Label | Id | None = None
    venue_order_id: Label | None = None
    transact_time: Annotated[datetime, Meta(tz=True)] | None = None
    # For a trade capture report: whether `exec_id` is an ExecID, or the report's own id for the trade.
    capture_id: Literal["exec_id", "trade_id"] | None = None


class Owner(NamedTuple):
    """A user, as seen through one credential or by name."""

    id: int
    name: str
    expiry: str
    venue: str  # stands in for a fill that names none
    allowed: bool  # inside the caller's subtree
    path: tuple[int, ...]
    four_eyes: bool


@dataclass(frozen=True)
class FillContext:
    """What the rules need to know of the stored settings."""

    by_name: Mapping[str, Owner]
    by_credential: Mapping[int, Owner]
    decimals: Mapping[str, int]
    rates: Mapping[str, Decimal]
    holidays: frozenset[tuple[str, date]]
    lags: frozenset[tuple[str, int]] = frozenset()
    forward_terms: forwards.ForwardTerms = field(default_factory=dict)
    now: datetime = field(default_factory=lambda: datetime.now(UTC))  # when `rates` were read
    earlier_rates: Callable[[datetime], Mapping[str, Decimal]] = field(default=lambda _: {})

    def rates_at(self, moment: datetime | None) -> Mapping[str, Decimal]:
        """A currency that had no rate then has today's."""
        return {**self.rates, **self.earlier_rates(moment)} if moment and moment < self.now else self.rates

    def named(self, name: str) -> Owner | None:
        return self.by_name.get(name) or next(
            filter(None, map(self.by_name.get, names.spellings(name))), None
        )


class Resolved(NamedTuple):
    user_id: int
    venue_name: str
    settle_date: date
    expires_at_settlement: bool
    usd_value: Decimal | None  # of an adjustment


def resolve(fill: NewFill, context: FillContext) -> Resolved:
    """Check a fill, and work out what it left unsaid."""
    user = owner(fill.user, fill.credential_id, context)
    if states_other_expiry(user.expiry, fill.expiry, fill.expires_at_settlement):
        name = "expiry" if fill.expiry else "expires_at_settlement"
        raise Refused(f"{user.name} is a user with {user.expiry} expiry, and the two kinds never mix", name)
    _check_legs(fill, context.decimals)
    check_date(fill.trade_date, "trade_date")
    settles = fill.settle_date or spot_of(fill.buy_ccy, fill.sell_ccy, fill.trade_date, context)
    if fill.tenor and not fill.settle_date:
        settles = tenor_date(
            fill.tenor, (fill.buy_ccy, fill.sell_ccy), fill.trade_date, settles, context.holidays
        )
    check_date(settles, "settle_date")
    if settles < fill.trade_date:
        raise Refused("is before the trade date", "settle_date")
    if fill.far or fill.fixing_date:
        _check_later_terms(fill, settles, context)
    usd_value = None if fill.buy_amt and fill.sell_amt else _usd_value(fill, context.rates)
    return Resolved(user.id, fill.venue_name or user.venue, settles, user.expiry == "settlement", usd_value)


def _check_later_terms(fill: NewFill, settles: date, context: FillContext) -> None:
    pair, far = (fill.buy_ccy, fill.sell_ccy), fill.far
    if not (fill.buy_amt and fill.sell_amt):
        raise Refused("an adjustment has none", "far" if far else "fixing_date")
    if fill.fixing_date:
        check_date(fill.fixing_date, "fixing_date")
        forwards.check_fixing(fill.fixing_date, settles, pair, context.forward_terms, "fixing_date")
    if far:
        check_date(far.settle_date, "far.settle_date")
        forwards.check_far_date(far.settle_date, settles)
    if far and far.fixing_date:
        check_date(far.fixing_date, "far.fixing_date")
        forwards.check_fixing(
            far.fixing_date, far.settle_date, pair, context.forward_terms, "far.fixing_date"
        )


def as_deliverable(fill: NewFill) -> NewFill:
    """For a venue's NDF in a pair that is not set as one. As a forward it only counts for longer."""
    return replace(fill, fixing_date=None, far=fill.far and replace(fill.far, fixing_date=None))


def is_unknown_ndf(fill: NewFill, terms: forwards.ForwardTerms) -> bool:
    fixes = fill.fixing_date or (fill.far and fill.far.fixing_date)
    return bool(fixes) and not forwards.may_fix((fill.buy_ccy, fill.sell_ccy), terms)


def spot_of(buy_ccy: str, sell_ccy: str, trade_date: date, context: FillContext) -> date:
    return _spot_date(buy_ccy, sell_ccy, trade_date, context.holidays, context.lags)


def _usd_value(fill: NewFill, rates: Mapping[str, Decimal]) -> Decimal:
    bought = EXACT.multiply(fill.buy_amt, rates[fill.buy_ccy])
    return rounded(EXACT.subtract(bought, EXACT.multiply(fill.sell_amt, rates[fill.sell_ccy])), DECIMALS)


def owner(name: str | None, credential_id: int | None, context: FillContext) -> Owner:
    if credential_id is not None:
        found = context.by_credential.get(credential_id)
        if found is None:
            raise Refused(f"there is no credential {credential_id}", "credential_id")
        if name and names.canonical(name) != names.canonical(found.name):
            raise Refused(f"credential {credential_id} does not belong to {name}", "credential_id")
    elif not name:
        raise Refused("is required, unless credential_id is given", "user")
    elif (found := context.named(name)) is None:
        raise Refused(f"there is no user named {name!r}", "user")
    if not found.allowed:
        raise Forbidden("is outside your subtree", "user")
    return found


def states_other_expiry(users: str, expiry: str | None, expires_at_settlement: bool | None) -> bool:
    return expiry not in (None, users) or expires_at_settlement not in (None, users == "settlement")


def check_date(day: date, field: str) -> None:
    if not EARLIEST_DATE <= day <= LATEST_DATE:
        raise Refused(f"must be from {EARLIEST_DATE} to {LATEST_DATE}", field)


def _check_legs(fill: NewFill, currencies: Container[str]) -> None:
    if fill.buy_ccy not in currencies:
        raise Refused(f"unknown currency {fill.buy_ccy}", "buy_ccy")
    if fill.sell_ccy not in currencies:
        raise Refused(f"unknown currency {fill.sell_ccy}", "sell_ccy")
    if fill.buy_ccy == fill.sell_ccy:
        raise Refused("must differ from buy_ccy", "sell_ccy")
    # Only an adjustment may have a single leg.
    if not (fill.buy_amt and fill.sell_amt) and not (fill.internal and (fill.buy_amt or fill.sell_amt)):
        raise Refused("must be above 0", "sell_amt" if fill.buy_amt else "buy_amt")
