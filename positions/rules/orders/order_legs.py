"""From an order's terms to its two legs, with the faults that need no position to be seen."""

from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from django.conf import settings
from msgspec.structs import replace

from common.amounts import EXACT, MAX_AMOUNT, ONE, ZERO, plain, rounded
from positions.rules.dates import forwards
from positions.rules.dates.business_date import LATEST_DATE
from positions.rules.dates.spot_date import spot_date
from positions.rules.dates.tenors import tenor_date
from positions.rules.fills.fill_terms import states_other_expiry
from positions.rules.legs import arrange, other_amount
from positions.rules.orders.order_messages import PRICE_DECIMALS, OrderTerms
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import FarLeg, Order

PRICE_BAND = 2

_LEAST_PRICE = ONE.scaleb(-PRICE_DECIMALS)


class User(NamedTuple):
    id: int
    name: str
    expiry: str  # empty for a group
    path: tuple[int, ...]
    path_names: tuple[str, ...]
    path_text: str
    confidential: tuple[str, ...] = ()  # of the pools above it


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
    forward_terms: forwards.ForwardTerms = field(default_factory=dict)
    all_dates: bool = False  # of the tree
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

    def asked_date(self, terms: OrderTerms) -> date | None:
        if terms.settle_date or not (terms.tenor and (pair := self.pair(terms.symbol))):
            return terms.settle_date
        return tenor_date(terms.tenor, (pair.base, pair.quote), self.today, pair.spot, self.holidays)

    def allowance(self, order: Order, start: date, end: date) -> Decimal:
        return forwards.allowance((order.buy_ccy, order.sell_ccy), start, end, self.forward_terms)

    def is_only_at_feeds_price(self, symbol: str, price: Decimal | None) -> bool:
        """Whether a price is out of range of the reference cross, but in range of the feeds' own."""
        pair = self.feeds_prices and self.pair(symbol)
        if not (pair and price) or pair.lowest_price <= price <= pair.highest_price:
            return False
        base, quote = (self.feeds_prices.get(code, self.rates[code]) for code in (pair.base, pair.quote))
        asked = EXACT.multiply(price, quote)
        return base <= EXACT.multiply(asked, PRICE_BAND) and asked <= EXACT.multiply(base, PRICE_BAND)


def check_dates(terms: OrderTerms, market: Market) -> None:
    """Refuses a malformed swap or NDF. A replace that names no date has its order's."""
    codes, pair, far = terms.symbol.split("/"), market.pair(terms.symbol), terms.far
    near = market.asked_date(terms) or (pair.spot if pair and not terms.replaces else None)
    if terms.fixing_date:
        forwards.check_fixing(terms.fixing_date, near, codes, market.forward_terms, "fixing_date")
    if far and near:
        forwards.check_far_date(far.settle_date, near)
    if far and far.fixing_date:
        forwards.check_fixing(
            far.fixing_date, far.settle_date, codes, market.forward_terms, "far.fixing_date"
        )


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
        # A swap's prices are agreed together, and moving one would change their net.
        is_through = price < pair.cross if dealt == base else price > pair.cross
        if terms.side == "sell" and is_through and not terms.far:
            amount = rounded(_converted(quantity, market.rates[dealt], market.rates[other]), decimals)
        if not pair.lowest_price <= price <= pair.highest_price:
            faults += _price_faults(price, terms.symbol, pair, market)
    if amount > MAX_AMOUNT:
        faults.append(_too_large(amount, other))
    asked_date = market.asked_date(terms) if terms.tenor else terms.settle_date
    if asked_date and not market.today <= asked_date <= LATEST_DATE:
        faults.append(_out_of_time(market))
    asked_expiry = None
    if terms.expiry or terms.expires_at_settlement is not None:
        asked_expiry = terms.expiry or ("settlement" if terms.expires_at_settlement else "evergreen")
        if states_other_expiry(user.expiry, terms.expiry, terms.expires_at_settlement):
            faults.append(Reason("EXPIRY_MISMATCH", user.name, detail=f"the user's expiry is {user.expiry}"))
    buy_ccy, buy_amt, sell_ccy, sell_amt = arrange(terms.side, dealt, quantity, other, amount)
    settles = asked_date or (pair.spot if pair else market.today)
    order = Order(
        user.id, user.name, terms.order_id, market.today,
        terms.symbol, terms.side, dealt, quantity, price,
        buy_ccy, buy_amt, sell_ccy, sell_amt, settles, decimals,
        asked_date, asked_expiry, terms.replaces,
    )  # fmt: skip
    order.sender, order.is_evergreen = sender, user.expiry == "evergreen"
    order.tenor = None if terms.settle_date else terms.tenor
    if terms.far or terms.fixing_date:
        faults += [fault for fault in _add_later_terms(order, terms, market) if fault not in faults]
    return order, faults


def _add_later_terms(order: Order, terms: OrderTerms, market: Market) -> list[Reason]:
    """Gives the order its fixing date and its far leg. Returns their faults."""
    far, pair, faults = terms.far, market.pair(order.symbol), []
    dates = [day for day in (terms.fixing_date, far and far.fixing_date, far and far.settle_date) if day]
    if not all(market.today <= day <= LATEST_DATE for day in dates):
        faults.append(_out_of_time(market))

    def fixing(day: date | None) -> date | None:
        may_fix = (
            day and day <= LATEST_DATE and forwards.may_fix(order.symbol.split("/"), market.forward_terms)
        )
        return day if may_fix else None

    order.fixing_date = fixing(terms.fixing_date)
    if far is None:
        return faults
    quantity, price = Decimal(far.quantity or order.quantity), far.price and Decimal(far.price)
    points = None if far.points is None else Decimal(far.points)
    if points is not None and pair:
        price = max(_LEAST_PRICE, rounded(EXACT.add(order.price or pair.cross, points), PRICE_DECIMALS))
    order.far = FarLeg(quantity, price, far.settle_date, fixing(far.fixing_date), ZERO, points=points)
    order.far = far_leg_after(order, order.settle_date, market)
    if price and pair and not pair.lowest_price <= price <= pair.highest_price:
        faults += _price_faults(price, order.symbol, pair, market)
    if order.far.amount > MAX_AMOUNT:
        faults.append(_too_large(order.far.amount, order.sell_ccy if order.side == "buy" else order.buy_ccy))
    if not (market.all_dates or order.is_evergreen):
        faults.append(
            Reason("NO_LIMIT", order.user, detail="only a tree with all_dates sees a swap's far leg")
        )
    return faults


def far_leg_after(swap: Order, near_date: date, market: Market) -> FarLeg:
    """With its amount worked out. Without a price the points are unknown, and may go either way."""
    far, decimals = swap.far, swap.other_decimals
    assert far is not None
    if far.price:
        # It has the margin that a near leg at market has, or their net would be mostly that.
        quantity = EXACT.multiply(
            far.quantity, ONE if swap.price else ONE + settings.MARKET_MARGIN_PERCENT / 100
        )
        in_base = swap.symbol.startswith(f"{swap.currency}/")
        return replace(
            far, amount=other_amount(quantity, far.price, dealt_in_base=in_base, decimals=decimals)
        )
    level = _converted(far.quantity, swap.sell_amt if swap.side == "buy" else swap.buy_amt, swap.quantity)
    points = EXACT.multiply(level, market.allowance(swap, near_date, far.settle_date))
    amount = rounded(EXACT.add(level, points), decimals)
    return replace(far, amount=amount, leeway=min(amount, rounded(EXACT.multiply(points, 2), decimals)))


def _price_faults(price: Decimal, symbol: str, pair: Pair, market: Market) -> list[Reason]:
    if market.is_only_at_feeds_price(symbol, price):
        return []
    bound = pair.lowest_price if price < pair.lowest_price else pair.highest_price
    return [Reason("PRICE_RANGE", limit=plain(rounded(bound, 12)), value=plain(price))]


def _too_large(amount: Decimal, currency: str) -> Reason:
    return Reason("AMOUNT_RANGE", limit=plain(MAX_AMOUNT), value=plain(amount), subject=currency)


def _out_of_time(market: Market) -> Reason:
    return Reason("SETTLE_DATE", detail=f"must be from the business date, {market.today}, to {LATEST_DATE}")


def _converted(quantity: Decimal, dealt_rate: Decimal, other_rate: Decimal) -> Decimal:
    return EXACT.divide(EXACT.multiply(quantity, dealt_rate), other_rate)
