"""What a gateway waits for, beside a node of the last release. Nothing may be more than a tenth slower.

usage: python -m benchmarks.last_release
"""

import sys
from collections import defaultdict
from collections.abc import Sequence
from statistics import median

from benchmarks.harness import book, installation, node
from benchmarks.harness.timing import Contender, times_in_turns
from benchmarks.peers import earlier_release
from benchmarks.trades import orders_and_their_fills
from common import api_keys

KINDS = ("orders", "fills")


def ratios(earlier: Sequence[Contender], now: Sequence[Contender], rounds: int, calls: int) -> list[float]:
    """Of orders, and of fills. Each node goes first half of the time, which is an advantage."""
    times: dict[tuple[str, str], list[float]] = defaultdict(list)
    nodes = [("then", earlier), ("now", now)]
    for _ in range(4):
        turns = {(what, when): both[at] for at, what in enumerate(KINDS) for when, both in nodes}
        found = times_in_turns(
            {" ".join(name): one for name, one in turns.items()}, rounds=rounds, calls=calls
        )
        for name, some in zip(turns, found, strict=True):
            times[name] += some
        nodes.reverse()
    return [median(times[what, "now"]) / median(times[what, "then"]) for what in KINDS]


def main() -> int:
    token, users = api_keys.create("benchmark", "gateway", actor="benchmark"), book.add_tree("five", 10)
    verdicts = []
    with node.serving() as port, earlier_release.serving() as earlier:
        for size, rounds, calls in ((1, 20, 20), (500, 50, 1)):
            both = (orders_and_their_fills(*one, users, size) for one in (earlier, (port, token)))
            for what, ratio in zip(KINDS, ratios(*both, rounds, calls), strict=True):
                verdicts.append(installation.judge(f"{what}, {size} at a time", ratio, 1.1))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    with installation.running():
        sys.exit(main())
