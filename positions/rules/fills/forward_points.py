"""How much of a fill's apparent gain is interest. It is kept out of the day's gain, up to the allowance."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal, localcontext
from typing import NamedTuple

from common.amounts import DECIMALS, EXACT, ZERO, rounded
from positions.rules.dates import forwards
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.fill_terms import FillContext, spot_of
from rates.fat_finger import RESERVE


class Terms(NamedTuple):
    """What the points of all fills with the same currencies, dates and trade time follow from."""

    buy_ccy: str
    buy_rate: Decimal
    sell_ccy: str
    sell_rate: Decimal
    allowance: Decimal

    def points(self, bought: Decimal, sold: Decimal) -> Decimal:
        """In USD, what moving a fill's price toward the cross takes from its gain."""
        values = EXACT.multiply(bought, self.buy_rate), EXACT.multiply(sold, self.sell_rate)
        return rounded(self.explained(EXACT.subtract(*values), *values), DECIMALS)

    def explained(self, gain: Decimal, bought_usd: Decimal, sold_usd: Decimal) -> Decimal:
        if RESERVE in (self.buy_ccy, self.sell_ccy):
            size = sold_usd if self.buy_ccy == RESERVE else bought_usd
        else:
            size = min(bought_usd, sold_usd)
        most = EXACT.multiply(size, self.allowance)
        return max(most.copy_negate(), min(most, gain))


def terms(
    buy_ccy: str, sell_ccy: str, since: date, settles: date, rates: Mapping[str, Decimal], known: FillContext
) -> Terms:
    allowance = forwards.allowance((buy_ccy, sell_ccy), since, settles, known.forward_terms)
    return Terms(buy_ccy, rates[buy_ccy], sell_ccy, rates[sell_ccy], allowance)


def spot_if_forward(
    buy_ccy: str, sell_ccy: str, traded: date, settles: date, known: FillContext
) -> date | None:
    """The spot date of a trade that settles after it."""
    spot = spot_of(buy_ccy, sell_ccy, traded, known)
    return spot if settles > spot else None


def of_outright(fill: FillRecord, known: FillContext) -> Decimal | None:
    """By the rates of its trade time."""
    spot = spot_if_forward(fill.buy_ccy, fill.sell_ccy, fill.trade_date, fill.settle_date, known)
    if spot is None or fill.is_adjustment:
        return None
    its = terms(fill.buy_ccy, fill.sell_ccy, spot, fill.settle_date, known.rates_at(fill.priced_at), known)
    return its.points(fill.buy_amt, fill.sell_amt)


def of_far_leg(far: FillRecord, near: FillRecord, known: FillContext) -> Decimal:
    """Its price moves as the near leg's has, and then toward that, for the days between the two."""
    rates = known.rates_at(near.priced_at)
    with localcontext(EXACT):
        # The points are in the currency that is not dealt; for uneven legs, in USD if that is one of the two.
        if far.sell_amt != near.buy_amt and (far.buy_amt == near.sell_amt or far.sell_ccy == RESERVE):
            share = far.buy_amt / near.sell_amt
            gain = (near.buy_amt * share - far.sell_amt) * rates[far.sell_ccy]
        else:
            share = far.sell_amt / near.buy_amt
            gain = (far.buy_amt - near.sell_amt * share) * rates[far.buy_ccy]
        its = terms(far.buy_ccy, far.sell_ccy, near.settle_date, far.settle_date, rates, known)
        own = its.explained(gain, far.buy_amt * its.buy_rate, far.sell_amt * its.sell_rate)
        return rounded(own - (near.points or ZERO) * share, DECIMALS)
