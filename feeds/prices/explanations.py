"""Any cross with its explanation, and the list of priced assets. Both may raise RedisError."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from common.errors import NotFound
from feeds.prices import market_prices
from feeds.prices.market_prices import Prices
from feeds.vwap.confidence import LEVELS, Level
from feeds.vwap.result import PairRate, Witness, text
from rates.fat_finger import RESERVE


class Evidence(Struct):
    """How far an asset's USD price is borne out."""

    asset: str
    confidence: Level
    reason: str
    witnesses: list[Witness]


class ExchangeRate(Struct):
    """What one unit of `base` is worth in `quote`. `legs` has one pair for each step of `path`.

    `confidence` is the lower of the two assets', which `evidence` explains.
    """

    base: str
    quote: str
    rate: str
    at: datetime
    simulated: bool
    path: list[str]
    legs: list[PairRate]
    confidence: Level
    confidence_reason: str
    evidence: list[Evidence]


class PricedAsset(Struct):
    """`rate` is USD per unit, and `path` leads from the asset to USD."""

    asset: str
    rate: str
    source: Literal["market", "fixing"]
    path: list[str]
    confidence: Level
    confidence_reason: str


def exchange_rate(base: str, quote: str, prices: Prices | None = None) -> ExchangeRate:
    """The cross of two assets. If one has no price, NotFound says why."""
    prices, base, quote = prices or market_prices.latest(), base.upper(), quote.upper()
    base_rate, quote_rate = prices.rate(base), prices.rate(quote)
    if not (base_rate and quote_rate):
        asset = quote if base_rate else base
        raise NotFound(f"{asset:.40} has no price: {prices.vwap.why_unpriced(asset)}")
    there, back = prices.path(base), prices.path(quote)
    # Both lead to USD, and what they share on the way cancels out.
    while there and back and there[-1] == back[-1]:
        meeting = there.pop()
        back.pop()
    ends = [asset for asset in dict.fromkeys([base, quote]) if asset != RESERVE] or [RESERVE]
    evidence = [_evidence(prices, asset) for asset in ends]
    weakest = max(evidence, key=lambda each: LEVELS.index(each.confidence))
    return ExchangeRate(
        base=base,
        quote=quote,
        rate=text(base_rate / quote_rate),
        at=prices.at,
        simulated=prices.simulated,
        path=[*there, meeting, *reversed(back)],
        legs=[_leg(prices, asset) for asset in (*there, *reversed(back))],
        confidence=weakest.confidence,
        confidence_reason=f"{weakest.asset}: {weakest.reason}",
        evidence=evidence,
    )


def priced_assets(prices: Prices | None = None) -> list[PricedAsset]:
    """Every asset that has a price now, USD aside, by name. Not all are in the reference table."""
    prices = prices or market_prices.latest()
    return [
        PricedAsset(
            asset,
            text(prices.rate(asset) or 0),
            "fixing" if asset in prices.fixed else "market",
            prices.path(asset),
            *prices.confidence(asset),
        )
        for asset in sorted({*prices.vwap.rates(), *prices.fixed} - {RESERVE})
    ]


def _evidence(prices: Prices, asset: str) -> Evidence:
    return Evidence(asset, *prices.confidence(asset), prices.witnesses(asset))


def _leg(prices: Prices, asset: str) -> PairRate:
    if asset not in prices.fixed:
        return prices.vwap.leg(asset)
    rate, fixing, *_ = prices.fixed[asset]
    feed = fixing.feed
    return PairRate(asset, RESERVE, text(rate), feed.exchange.rank, [], [], feed.name, fixing.published_at)
