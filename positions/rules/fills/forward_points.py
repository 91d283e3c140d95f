"""How much of a fill's apparent gain is interest. It is kept out of the day's gain, up to the allowance."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal, localcontext

from common.amounts import DECIMALS, EXACT, ZERO, rounded
from positions.rules.dates import forwards
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.fill_terms import FillContext, spot_of
from rates.fat_finger import RESERVE


def of_outright(fill: FillRecord, known: FillContext) -> Decimal | None:
    """In USD, what moving its price toward the cross of its trade time takes from its gain."""
    spot = spot_of(fill.buy_ccy, fill.sell_ccy, fill.trade_date, known)
    if fill.settle_date <= spot or fill.is_adjustment:
        return None
    rates = known.rates_at(fill.priced_at)
    with localcontext(EXACT):
        gain = fill.buy_amt * rates[fill.buy_ccy] - fill.sell_amt * rates[fill.sell_ccy]
        return rounded(_explained(gain, fill, spot, rates, known), DECIMALS)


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
        own = _explained(gain, far, near.settle_date, rates, known)
        return rounded(own - (near.points or ZERO) * share, DECIMALS)


def _explained(
    gain: Decimal, fill: FillRecord, since: date, rates: Mapping[str, Decimal], known: FillContext
) -> Decimal:
    legs = {fill.buy_ccy: fill.buy_amt, fill.sell_ccy: fill.sell_amt}
    size = min(amount * rates[code] for code, amount in legs.items() if code != RESERVE)
    most = size * forwards.allowance(legs, since, fill.settle_date, known.forward_terms)
    return max(-most, min(most, gain))
