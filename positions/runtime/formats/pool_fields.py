"""The stored fields of thousands of pools, by plain commands. Each pool is of its own moment.

`pools` map a pool's id to its tree.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain, count, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.redis import shards
from positions.runtime.formats import layout
from positions.runtime.heads import Head

_POOLS_PER_ROUND = 500
_LEVEL = 10**6  # see lua/checks/alerts.lua


class Column(NamedTuple):
    """One field: the place of each pool that has it, and its value there."""

    places: NDArray[np.intp]
    values: list[bytes]


Columns = dict[bytes, Column]


def columns(pools: Mapping[int, int], trees: Mapping[int, Head]) -> Columns:
    """Without a loop in Python over the fields, of which there are hundreds of thousands."""
    hashes = [flat for _, flat in _hashes("pool", pools, trees)]
    words = list(chain.from_iterable(hashes))
    numbers: dict[bytes, int] = defaultdict(count().__next__)
    fields = np.fromiter(map(numbers.__getitem__, words[::2]), np.intp)
    order, ends = fields.argsort(kind="stable"), np.bincount(fields).cumsum()
    places = np.repeat(np.arange(len(hashes)), [len(flat) // 2 for flat in hashes])
    values = np.fromiter(words[1::2], object)
    found = {
        name: Column(places[rows], values[rows].tolist())
        for name, rows in zip(numbers, np.split(order, ends), strict=False)
    }
    return defaultdict(lambda: Column(places[:0], []), found)


def percents(pools: Mapping[int, int], trees: Mapping[int, Head]) -> Iterator[tuple[int, str, str, int]]:
    """Each pool, code and subject of a limit that is used, with its whole percent."""
    for pool, flat in _hashes("levels", pools, trees):
        for name, value in zip(flat[::2], flat[1::2], strict=True):
            code, _, subject = name.decode().partition(" ")
            yield pool, code, subject, int(value) % _LEVEL


def _hashes(
    kind: str, pools: Mapping[int, int], trees: Mapping[int, Head]
) -> Iterator[tuple[int, list[bytes]]]:
    prefixes = {tree: layout.key(tree, head.generation, f"{kind}:") for tree, head in trees.items()}
    remaining = iter(pools.items())
    while some := list(islice(remaining, _POOLS_PER_ROUND)):
        answers = shards.ask_each({pool: ("HGETALL", f"{prefixes[tree]}{pool}") for pool, tree in some})
        yield from ((pool, answers[pool].value) for pool, _ in some)
