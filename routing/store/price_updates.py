"""Changes to the shared graph."""

import secrets
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from common.redis import Script, client
from routing.prices import NOT_NEWER
from routing.store import keys

# Order checks wait while a script runs. This many records take about a millisecond.
BATCH_SIZE = 200
MAX_MARKETS = 250_000
# A copy that has missed more writes than this reads the graph afresh.
MARKS_KEPT = 20_000
# Longer than the client can take to send a command again.
_RECEIPT_SECONDS = 30

_CAUSES = {"A": None, "O": NOT_NEWER, "F": f"the graph is full: it holds at most {MAX_MARKETS:,} markets"}
_write = Script(Path(__file__).with_name("write.lua"))


def write(records: Sequence[tuple[str, str]]) -> Iterator[str | None]:
    """For each (market, record) in order: None if it was stored, or else why not."""
    for start in range(0, len(records), BATCH_SIZE):
        write_id = secrets.token_hex(8)
        letters = _write(
            [keys.RECORDS, keys.CHANGES, keys.MARKS, keys.receipt(write_id)],
            *(write_id, MARKS_KEPT, MAX_MARKETS, _RECEIPT_SECONDS),
            *chain.from_iterable(records[start : start + BATCH_SIZE]),
        )
        yield from (_CAUSES[letter] for letter in letters.decode())


def clear() -> None:
    """Drops every price, withdrawal and cached path."""
    client().unlink(*keys.ALL)
