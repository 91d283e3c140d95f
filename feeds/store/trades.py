"""The rolling 24-hour volume from trades, in a fixed amount of memory per market."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from common.redis import Script, client
from feeds.quotes import Trade, Unfit, dated, figure, market_name
from feeds.store import books, keys
from feeds.vwap.markets import Array
from feeds.vwap.weights import DAY_MS

PERIOD_MS = 300_000
PERIODS = DAY_MS // PERIOD_MS
IDS_KEPT = 2_000
MAX_ID_LENGTH = 100
BATCH_SIZE = 100

_KEPT_SECONDS = (DAY_MS + PERIOD_MS) // 1000
_CAUSES = {
    "A": None,
    "D": Unfit("duplicate", "this trade is counted already"),
    "L": Unfit("too_late", f"is not later than the oldest of its market's last {IDS_KEPT:,} trades", "time"),
    "F": books.FULL,
}
_add = Script(Path(__file__).with_name("trades.lua"))


class Record(NamedTuple):
    market: str
    id: str
    time_ms: int
    period: int
    size: float


def encode(trade: Trade, received_ms: int) -> Record:
    market, size = market_name(trade.symbol, trade.type), figure(trade.size, "size")
    period = dated(trade.time_ms, received_ms) // PERIOD_MS
    if not size:
        raise Unfit("bad_number", "must be above 0", "size")
    if trade.id is None or not 0 < len(str(trade.id)) <= MAX_ID_LENGTH or trade.time_ms is None:
        raise Unfit("bad_id", f"a trade needs a time, and an id of at most {MAX_ID_LENGTH} characters")
    if period <= received_ms // PERIOD_MS - PERIODS:
        raise Unfit("too_late", "is not within the last 24 hours", "time")
    return Record(market, str(trade.id), int(trade.time_ms), period, size)


def write(exchange: str, records: Sequence[Record]) -> Iterator[Unfit | None]:
    """For each record in order: None if it was counted, or else why not."""
    for start in range(0, len(records), BATCH_SIZE):
        batch = records[start : start + BATCH_SIZE]
        names = (key(exchange, record.market) for record in batch for key in (keys.volumes, keys.trade_ids))
        values: Iterator[Any] = chain.from_iterable(batch)
        letters = _add(
            [keys.traded(exchange), *names],
            *(PERIODS, IDS_KEPT, books.MAX_MARKETS, _KEPT_SECONDS),
            *values,
        )
        yield from (_CAUSES[letter] for letter in letters.decode())


def volumes(exchange: str, markets: Sequence[str], now_ms: int) -> Array:
    """What each market traded in the periods that began within the last 24 hours."""
    totals, first = np.zeros(len(markets)), now_ms // PERIOD_MS - PERIODS + 1
    if not (markets and client().exists(keys.traded(exchange))):
        return totals
    for start in range(0, len(markets), BATCH_SIZE):
        rings = client().mget(keys.volumes(exchange, name) for name in markets[start : start + BATCH_SIZE])
        for row, ring in enumerate(rings, start):
            if ring:
                periods, sizes = np.frombuffer(ring, "<f8").reshape(-1, 2).T
                totals[row] = sizes[periods >= first].sum()
    return totals
