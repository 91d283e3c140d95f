"""Any cross with its explanation, and the list of priced assets. Both may raise RedisError."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from common.errors import NotFound
from feeds import pricing
from feeds.pricing import Prices
from feeds.vwap.result import PairRate, text
from rates.fat_finger import RESERVE


class ExchangeRate(Struct):
    """What one unit of `base` is worth in `quote`. `legs` has one pair for each step of `path`."""

    base: str
    quote: str
    rate: str
    at: datetime
    simulated: bool
    path: list[str]
    legs: list[PairRate]


class PricedAsset(Struct):
    """`rate` is USD per unit, and `path` leads from the asset to USD."""

    asset: str
    rate: str
    source: Literal["market", "fixing"]
    path: list[str]


def exchange_rate(base: str, quote: str, prices: Prices | None = None) -> ExchangeRate:
    """The cross of two assets. If one has no price, NotFound says why."""
    prices, base, quote = prices or pricing.latest(), base.upper(), quote.upper()
    base_rate, quote_rate = prices.rate(base), prices.rate(quote)
    if not (base_rate and quote_rate):
        asset = quote if base_rate else base
        raise NotFound(f"{asset:.40} has no price: {prices.vwap.why_unpriced(asset)}")
    there, back = _path(prices, base), _path(prices, quote)
    # Both lead to USD, and what they share on the way cancels out.
    while there and back and there[-1] == back[-1]:
        meeting = there.pop()
        back.pop()
    return ExchangeRate(
        base=base,
        quote=quote,
        rate=text(base_rate / quote_rate),
        at=prices.at,
        simulated=prices.simulated,
        path=[*there, meeting, *reversed(back)],
        legs=[_leg(prices, asset) for asset in (*there, *reversed(back))],
    )


def priced_assets(prices: Prices | None = None) -> list[PricedAsset]:
    """Every asset that has a price now, USD aside, by name. Not all are in the reference table."""
    prices = prices or pricing.latest()
    return [
        PricedAsset(
            asset,
            text(prices.rate(asset) or 0),
            "fixing" if asset in prices.fixed else "market",
            _path(prices, asset),
        )
        for asset in sorted({*prices.vwap.rates(), *prices.fixed} - {RESERVE})
    ]


def _path(prices: Prices, asset: str) -> list[str]:
    return [asset, RESERVE] if asset in prices.fixed else prices.vwap.path(asset)


def _leg(prices: Prices, asset: str) -> PairRate:
    if asset not in prices.fixed:
        return prices.vwap.leg(asset)
    rate, fixing = prices.fixed[asset]
    feed = fixing.feed
    return PairRate(asset, RESERVE, text(rate), feed.exchange.rank, [], [], feed.name, fixing.published_at)
