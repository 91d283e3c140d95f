"""The stored fields of thousands of pools, by plain commands. Each pool is of its own moment.

`pools` map a pool's id to its tree.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import islice

from common.redis import shards
from positions.runtime import layout
from positions.runtime.heads import Head

_POOLS_PER_ROUND = 500
_LEVEL = 10**6  # see lua/checks/alerts.lua

Columns = dict[bytes, dict[int, bytes]]  # a field -> the place of each pool that has it -> its value


def columns(pools: Mapping[int, int], trees: Mapping[int, Head]) -> Columns:
    found: Columns = defaultdict(dict)
    for place, (_, flat) in enumerate(_hashes("pool", pools, trees)):
        pairs = iter(flat)
        for name, value in zip(pairs, pairs):  # noqa: B905
            found[name][place] = value
    return found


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
