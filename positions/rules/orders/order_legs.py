"""From an order's terms to its two legs, with the faults that need no position to be seen."""

from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from django.conf import settings

from common.amounts import EXACT, MAX_AMOUNT, ONE, ZERO, plain, rounded
from positions.rules.dates.business_date import LATEST_DATE
from positions.rules.dates.spot_date import spot_date
from positions.rules.fills.fill_terms import states_other_expiry
from positions.rules.legs import arrange, other_amount
from positions.rules.orders.order_messages import OrderTerms
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Order

PRICE_BAND = 2


class User(NamedTuple):
    id: int
    name: str
    expiry: str  # empty for a group
    path: tuple[int, ...]
    path_names: tuple[str, ...]
    path_text: str


class Pair(NamedTuple):
    base: str
    quote: str
    cross: Decimal
    lowest_price: Decimal
    highest_price: Decimal
    spot: date


@dataclass
class Market:
    """One version of the rates, on one business date."""

    today: date
    rates: dict[str, Decimal]
    decimals: dict[str, int]
    holidays: frozenset[tuple[str, date]]
    lags: frozenset[tuple[str, int]] = frozenset()
    feeds_prices: dict[str, Decimal] = field(default_factory=dict)  # of the currencies whose rate is held
    _pairs: dict[str, Pair] = field(default_factory=dict)

    def pair(self, symbol: str) -> Pair | None:
        if found := self._pairs.get(symbol):
            return found
        base, _, quote = symbol.partition("/")
        if base not in self.rates or quote not in self.rates:
            return None
        cross = EXACT.divide(self.rates[base], self.rates[quote])
        lowest = EXACT.divide(self.rates[base], self.rates[quote] * PRICE_BAND)
        highest = EXACT.divide(self.rates[base] * PRICE_BAND, self.rates[quote])
        self._pairs[symbol] = Pair(
            base, quote, cross, lowest, highest, spot_date(base, quote, self.today, self.holidays, self.lags)
        )
        return self._pairs[symbol]

    def is_only_at_feeds_price(self, symbol: str, price: Decimal | None) -> bool:
        """Whether a price is out of range of the reference cross, but in range of the feeds' own."""
        pair = self.feeds_prices and self.pair(symbol)
        if not (pair and price) or pair.lowest_price <= price <= pair.highest_price:
            return False
        base, quote = (self.feeds_prices.get(code, self.rates[code]) for code in (pair.base, pair.quote))
        asked = EXACT.multiply(price, quote)
        return base <= EXACT.multiply(asked, PRICE_BAND) and asked <= EXACT.multiply(base, PRICE_BAND)


def price_order(
    terms: OrderTerms, user: User, market: Market, sender: str = ""
) -> tuple[Order, list[Reason]]:
    faults = []
    quantity, price = Decimal(terms.quantity), None if terms.price is None else Decimal(terms.price)
    pair = market.pair(terms.symbol)
    base, quote = (pair.base, pair.quote) if pair else terms.symbol.split("/")
    dealt = terms.currency or base
    other = quote if dealt == base else base
    decimals = market.decimals.get(other, 0)
    if pair is None:
        amount = ZERO
        faults += [
            Reason("UNKNOWN_CURRENCY", subject=code) for code in (base, quote) if code not in market.rates
        ]
    elif price is None:
        # More than the cross on either side: the price is unknown, and a larger leg is the cautious guess.
        with_margin = EXACT.multiply(quantity, ONE + settings.MARKET_MARGIN_PERCENT / 100)
        amount = rounded(_converted(with_margin, market.rates[dealt], market.rates[other]), decimals)
    else:
        amount = other_amount(quantity, price, dealt_in_base=dealt == base, decimals=decimals)
        # A price through the cross is filled at the market, where a seller gets more than it asked.
        if terms.side == "sell" and (price < pair.cross if dealt == base else price > pair.cross):
            amount = rounded(_converted(quantity, market.rates[dealt], market.rates[other]), decimals)
        is_in_range = pair.lowest_price <= price <= pair.highest_price
        if not (is_in_range or market.is_only_at_feeds_price(terms.symbol, price)):
            bound = pair.lowest_price if price < pair.lowest_price else pair.highest_price
            faults.append(Reason("PRICE_RANGE", limit=plain(rounded(bound, 12)), value=plain(price)))
    if amount > MAX_AMOUNT:
        faults.append(Reason("AMOUNT_RANGE", limit=plain(MAX_AMOUNT), value=plain(amount), subject=other))
    if terms.settle_date and not market.today <= terms.settle_date <= LATEST_DATE:
        faults.append(
            Reason("SETTLE_DATE", detail=f"must be from the business date, {market.today}, to {LATEST_DATE}")
        )
    asked_expiry = None
    if terms.expiry or terms.expires_at_settlement is not None:
        asked_expiry = terms.expiry or ("settlement" if terms.expires_at_settlement else "evergreen")
        if states_other_expiry(user.expiry, terms.expiry, terms.expires_at_settlement):
            faults.append(Reason("EXPIRY_MISMATCH", user.name, detail=f"the user's expiry is {user.expiry}"))
    buy_ccy, buy_amt, sell_ccy, sell_amt = arrange(terms.side, dealt, quantity, other, amount)
    settles = terms.settle_date or (pair.spot if pair else market.today)
    order = Order(
        user.id, user.name, terms.order_id, market.today,
        terms.symbol, terms.side, dealt, quantity, price,
        buy_ccy, buy_amt, sell_ccy, sell_amt, settles, decimals,
        terms.settle_date, asked_expiry, terms.replaces, sender=sender,
    )  # fmt: skip
    return order, faults


def _converted(quantity: Decimal, dealt_rate: Decimal, other_rate: Decimal) -> Decimal:
    return EXACT.divide(EXACT.multiply(quantity, dealt_rate), other_rate)
