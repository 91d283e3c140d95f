"""Steps 2 to 8: from each market's quote to one rate per pair."""

from typing import NamedTuple

import numpy as np

from feeds.vwap.markets import Array, Drop, Markets
from feeds.vwap.parameters import ROUNDING

MAX_SPREAD = 0.67
MAX_AGE_MS = 301_000
MIN_EXCHANGES_FOR_OUTLIERS = 3
SIGMAS = 3
SIGMA_PER_DEVIATION = 1.4826
MIN_SIGMA_SHARE = 0.005

_NO_RANK = np.iinfo(np.int64).max


class Pairs(NamedTuple):
    # By market.
    price: Array  # NaN without both sides
    drop: Array
    astray: Array  # beyond its pair's 3 sigma, whether or not it counted for them
    # By pair.
    rate: Array
    volume: Array  # 0 if the pair has no rate
    rank: Array


def price_pairs(markets: Markets, quotes: Array, weights: Array, now_ms: float) -> Pairs:
    pair, count, drop = markets.pair, len(markets.pair_base), markets.barred.copy()
    bid, ask = quotes["bid"].copy(), quotes["ask"].copy()

    def leave_out(where: Array, why: Drop) -> None:
        drop[where & (drop == 0)] = why

    leave_out((bid == 0) | (ask == 0), Drop.ONE_SIDED)
    leave_out(ask < bid, Drop.CROSSED)
    leave_out(ask - bid > (ask + bid) / 2 * MAX_SPREAD * ROUNDING, Drop.WIDE_SPREAD)
    price = weighted_midpoints(bid, ask, quotes["bid_size"], quotes["ask_size"])
    leave_out(is_stale(quotes, now_ms), Drop.STALE)
    leave_out(weights == 0, Drop.NO_VOLUME)
    leave_out(weights < 0, Drop.AWAITING_WEIGHT)

    rank = np.full(count, _NO_RANK)
    np.minimum.at(rank, pair, np.where(drop == 0, markets.rank, _NO_RANK))
    leave_out(markets.rank > rank[pair], Drop.LOWER_RANK)

    centre, reach = _bands(pair[drop == 0], price[drop == 0], count)
    astray = np.abs(price - centre[pair]) > reach[pair] * ROUNDING
    leave_out(astray, Drop.OUTLIER)

    used = np.flatnonzero(drop == 0)
    volume = np.bincount(pair[used], weights[used], count)
    turnover = np.bincount(pair[used], weights[used] * price[used], count)
    return Pairs(price, drop, astray, turnover / np.where(volume > 0, volume, np.nan), volume, rank)


def is_stale(quotes: Array, now_ms: float) -> Array:
    return now_ms - quotes["time_ms"] > MAX_AGE_MS


def weighted_midpoints(bid: Array, ask: Array, bid_size: Array, ask_size: Array) -> Array:
    sized = (bid_size > 0) & (ask_size > 0)
    bid_size, ask_size = np.where(sized, bid_size, 1.0), np.where(sized, ask_size, 1.0)
    return np.where((bid > 0) & (ask > 0), (bid * ask_size + ask * bid_size) / (bid_size + ask_size), np.nan)


def _bands(pair: Array, price: Array, count: int) -> tuple[Array, Array]:
    """Each pair's median, and how far from it a price may be. NaN, which bars nothing, with few exchanges."""
    sizes = np.bincount(pair, minlength=count)
    order = np.argsort(pair)
    price, starts = price[order], np.cumsum(sizes) - sizes
    centre, deviation = np.full(count, np.nan), np.full(count, np.nan)
    # Pairs with as many exchanges make one matrix, and many short sorts are quicker than a long one.
    for size in np.flatnonzero(np.bincount(sizes)):
        if size >= MIN_EXCHANGES_FOR_OUTLIERS:
            group = np.flatnonzero(sizes == size)
            prices = price[starts[group, None] + np.arange(size)]
            centre[group] = _medians(prices)
            deviation[group] = _medians(np.abs(prices - centre[group, None]))
    return centre, SIGMAS * np.maximum(SIGMA_PER_DEVIATION * deviation, MIN_SIGMA_SHARE * centre)


def _medians(rows: Array) -> Array:
    ordered, size = np.sort(rows), rows.shape[1]
    return (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
