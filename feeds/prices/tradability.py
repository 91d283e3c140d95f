"""Which markets a route should not use, and which assets are not the same on every exchange."""

from typing import NamedTuple

import numpy as np

from feeds.vwap import weights
from feeds.vwap.markets import Array, Drop
from feeds.vwap.pairs import is_stale
from feeds.vwap.parameters import ROUNDING
from feeds.vwap.result import Vwap
from rates.fat_finger import RESERVE
from routing.prices import DOUBTS


class Doubts(NamedTuple):
    """By market."""

    doubt: Array  # its place in DOUBTS
    base_apart: Array  # whether this exchange prices the base unlike the others
    quote_apart: Array


def of_markets(vwap: Vwap) -> Doubts:
    markets, quotes, thresholds = vwap.markets, vwap.quotes, vwap.thresholds
    bid, ask, price = quotes["bid"], quotes["ask"], vwap.pairs.price
    has_volume = (quotes["volume_ms"] > 0) | (vwap.weights > 0)
    # A price that comes with neither a volume nor a size gives nothing to tell by.
    is_bare = ~has_volume & (quotes["bid_size"] == 0) & (quotes["ask_size"] == 0)
    dead, counts = _dead(vwap, has_volume) & ~is_bare, markets.barred == Drop.NONE
    usd = _references(vwap, counts & ~dead & ~np.isnan(price), is_bare)
    base_usd, quote_usd = usd[markets.base], usd[markets.quote]
    # Without a way to USD, the exchanges of one pair can still be compared.
    reference = base_usd / quote_usd
    reference = np.where(np.isnan(reference), vwap.pairs.rate[markets.pair], reference)

    # What a route would gain over the reference adds up from leg to leg, so its bound is the tighter one.
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = np.where(np.isnan(price), np.nan, np.maximum(bid / reference, reference / ask) - 1)
    off = thresholds.is_away(price / reference) | (gain > thresholds.agree_percent / 100 * ROUNDING)
    beyond = gain > thresholds.dispute_percent / 100 * ROUNDING
    base_apart, quote_apart = _apart(vwap, counts & beyond, counts & ~dead & ~off & ~np.isnan(gain))
    # Without a sound rate there is nothing to be far from. Each exchange's asset is as real as any other's.
    unsure = vwap.is_disputed | (vwap.tree.rate == 0)
    off &= ~(base_apart & unsure[markets.base] | quote_apart & unsure[markets.quote])
    doubt = np.select([dead, off], [DOUBTS.index("dead"), DOUBTS.index("off_reference")])
    return Doubts(doubt, base_apart, quote_apart)


def _dead(vwap: Vwap, has_volume: Array) -> Array:
    markets, quotes, rate = vwap.markets, vwap.quotes, vwap.tree.rate
    volume = np.maximum(vwap.weights, weights.stated_volumes(quotes, vwap.now_ms))
    usd = volume * np.fmax(vwap.pairs.price * rate[markets.quote], rate[markets.base])
    thin = has_volume & ((volume == 0) | (usd > 0) & vwap.thresholds.is_thin(usd)) & ~markets.trusted
    return thin | is_stale(quotes, vwap.now_ms) | (vwap.pairs.drop == Drop.WIDE_SPREAD) | vwap.is_frozen


def _references(vwap: Vwap, alive: Array, is_bare: Array) -> Array:
    """USD by asset, or NaN. One without a rate gets the middle of its markets, unless all are bare prices."""
    markets, rate = vwap.markets, vwap.tree.rate
    rows = np.flatnonzero(alive & ((rate[markets.base] > 0) != (rate[markets.quote] > 0)))
    base, quote, price = markets.base[rows], markets.quote[rows], vwap.pairs.price[rows]
    asset = np.where(rate[base] > 0, quote, base)
    logs = np.log(rate[base] / price + rate[quote] * price)
    middle = np.exp(np.bincount(asset, logs, len(rate)) / np.bincount(asset, minlength=len(rate)).clip(1))
    is_known = np.bincount(asset[~is_bare[rows]], minlength=len(rate)) > 0
    return np.where(rate > 0, rate, np.where(is_known, middle, np.nan))


def _apart(vwap: Vwap, beyond: Array, sound: Array) -> tuple[Array, Array]:
    """An asset is apart on an exchange that has it at a far price, and in no sound market.

    A far price is put down to the side that has fewer markets: the token, not what it is quoted in.
    """
    markets = vwap.markets
    listed = np.bincount(np.concatenate([markets.base, markets.quote]), minlength=len(markets.assets))
    listed[markets.numbers[RESERVE]] = len(markets.base) + 1
    blamed = np.where(listed[markets.base] <= listed[markets.quote], markets.base_seat, markets.quote_seat)
    apart = np.zeros(len(markets.seat_asset), bool)
    apart[blamed[beyond]] = True
    apart[markets.base_seat[sound]] = apart[markets.quote_seat[sound]] = False
    return apart[markets.base_seat], apart[markets.quote_seat]
