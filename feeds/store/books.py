"""An exchange's book: the latest quote of each of its markets, packed so that numpy reads it as it is."""

import secrets
import struct
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import msgpack

from common.redis import Script, client
from feeds.quotes import Quote, Unfit, dated, figures, market_name
from feeds.store import keys
from feeds.vwap.markets import QUOTE, Array

# Order checks wait while Redis works. These keep a write and a read to about a millisecond.
BATCH_SIZE = 200
MAX_MARKETS = 25_000

WEIGHTS, MOTION, ROUTED = "weights", "motion", "routed"
# Earlier releases kept this in place of ROUTED.
FORWARDED = "forwarded"
FULL = Unfit("full", f"an exchange has at most {MAX_MARKETS:,} markets")

_CAUSES = {
    "A": None,
    "O": Unfit("out_of_order", "a later quote of this market is held"),
    "F": FULL,
}
_write = Script(Path(__file__).with_name("quotes.lua"))


class Book(NamedTuple):
    exchange: str
    mark: bytes
    names: bytes  # a line per market; a market keeps its place for as long as the book lasts
    quotes: Array

    def markets(self) -> list[str]:
        return self.names.decode().splitlines()


def encode(quote: Quote, received_ms: int) -> tuple[str, bytes]:
    market, time_ms = market_name(quote.symbol, quote.type), dated(quote.time_ms, received_ms)
    *sides, volume = figures(quote)
    if quote.volume is None:
        return market, struct.pack("<5d", time_ms, *sides)
    return market, struct.pack("<7d", time_ms, *sides, volume, time_ms)


def write(exchange: str, records: Sequence[tuple[str, bytes]]) -> Iterator[Unfit | None]:
    """For each record in order: None if it was stored, or else why not."""
    for start in range(0, len(records), BATCH_SIZE):
        batch: Iterator[Any] = chain.from_iterable(records[start : start + BATCH_SIZE])
        letters = _write(
            [keys.EXCHANGES, keys.slots(exchange), keys.names(exchange), keys.quotes(exchange)],
            *(exchange, secrets.token_hex(8), MAX_MARKETS, QUOTE.itemsize),
            *batch,
        )
        yield from (_CAUSES[letter] for letter in letters.decode())


def exchanges() -> set[str]:
    return {name.decode() for name in client().smembers(keys.EXCHANGES)}


def read(exchange: str) -> Book:
    lines, quotes = client().mget(keys.names(exchange), keys.quotes(exchange))
    mark, _, names = (lines or b"").partition(b"\n")
    return Book(exchange, mark, names, np.frombuffer(quotes or b"", QUOTE))


def remove(exchange: str) -> None:
    notes = (keys.note(exchange, kind) for kind in (WEIGHTS, MOTION, ROUTED, FORWARDED))
    with client().pipeline(transaction=True) as together:
        together.unlink(keys.slots(exchange), keys.names(exchange), keys.quotes(exchange), *notes)
        together.srem(keys.EXCHANGES, exchange).execute()


def read_note(book: Book, kind: str, dtype: Any) -> tuple[Array, Any] | None:
    """An array by market and its details, as `write_note` left them."""
    if stored := client().get(keys.note(book.exchange, kind)):
        mark, values, details = msgpack.decode(stored)
        # After a flush the markets have other places, and a note that was under way does not fit them.
        if mark == book.mark:
            return np.frombuffer(values, dtype)[: len(book.quotes)], details
    return None


def write_note(book: Book, kind: str, values: Array, details: Any) -> None:
    client().set(keys.note(book.exchange, kind), msgpack.encode([book.mark, values.tobytes(), details]))


def drop_note(exchange: str, kind: str) -> None:
    client().unlink(keys.note(exchange, kind))
