"""What a gateway waits for, beside a node of the last release. Nothing may be more than a tenth slower.

usage: python -m benchmarks.last_release
"""

import sys

from benchmarks.harness import book, installation, node
from benchmarks.harness.timing import in_turns
from benchmarks.peers import earlier_release
from benchmarks.trades import orders_and_their_fills
from common import api_keys


def main() -> int:
    token, users = api_keys.create("benchmark", "gateway", actor="benchmark"), book.add_tree("five", 10)
    verdicts = []
    with node.serving() as port, earlier_release.serving() as earlier:
        for size, rounds, calls in ((1, 80, 20), (500, 200, 1)):
            orders_then, fills_then = orders_and_their_fills(*earlier, users, size)
            orders, fills = orders_and_their_fills(port, token, users, size)
            contenders = {
                "orders then": orders_then,
                "orders": orders,
                "fills then": fills_then,
                "fills": fills,
            }
            times = dict(zip(contenders, in_turns(contenders, rounds=rounds, calls=calls), strict=True))
            verdicts += [
                installation.judge(f"{what}, {size} at a time", times[what] / times[f"{what} then"], 1.1)
                for what in ("orders", "fills")
            ]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    with installation.running():
        sys.exit(main())
