"""What the price worker makes of each price: push it, pass it over, or hold its currency."""

from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from common.amounts import MAX_AMOUNT, plain, rounded
from feeds.prices.market_prices import Prices
from feeds.quotes import to_ms
from feeds.reference_rates import drift_limit
from feeds.vwap.parameters import Venue
from rates import fat_finger
from rates.holds import Cause


class Findings(NamedTuple):
    rates: dict[str, Decimal]  # that may be pushed
    holds: dict[str, Cause]


def examine(
    prices: Prices,
    table: Mapping[str, Decimal],
    quoted_per: Mapping[str, int],
    trails: Mapping[str, drift_limit.Trail],
    held: Mapping[str, Cause],
) -> Findings:
    found, venues = Findings({}, {}), {feed.exchange.name: feed.exchange.venue() for feed in prices.feeds}
    for code, rate in table.items():
        if code == fat_finger.RESERVE:
            continue
        price = prices.rate(code)
        if price and prices.level(code) == "disputed":
            if prices.bears_out(code, rate):
                continue
            fault = f"{plain(price)} is disputed, and no witness is near {plain(rate)}"
        elif not price or prices.rests_on_dispute(code):
            # Silence is no sign that the rate was right after all.
            if code in held and any(_counts(venues.get(name), symbol) for name, symbol in held[code].markets):
                found.holds[code] = held[code]
            continue
        else:
            fault = fat_finger.fault(code, rate, price, quoted_per=quoted_per.get(code, 1))
            if not fault and prices.level(code) == "unconfirmed":
                fault = drift_limit.fault(trails[code], price, to_ms(prices.at))
        if fault:
            found.holds[code] = Cause(fault, tuple(sorted(prices.sources(code))), _as_rate(price))
        else:
            found.rates[code] = price
    return found


def _counts(venue: Venue | None, symbol: str) -> bool:
    return bool(venue and venue.legitimate and {symbol, *symbol.split("/")}.isdisjoint(venue.exclusions))


def _as_rate(price: Decimal) -> Decimal | None:
    """None if no order could be priced near it."""
    return (rounded(price, fat_finger.RATE_DECIMALS) or None) if price <= MAX_AMOUNT else None
