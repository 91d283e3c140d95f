"""A tree decides only while its lease runs. A worker renews it every second, having applied the log.

Once it has run out, after a pause or a cut or for lack of a worker, the next order sees to it. If Postgres
does not answer, the tree goes on: whatever it may lack was never acknowledged.
"""

import time
from collections.abc import Collection

from redis.exceptions import RedisError

from common import disk
from common.concurrency import event_loop, threads
from common.errors import Unavailable
from common.postgres import timeouts
from positions import outbox
from positions.orders import due_dates
from positions.recovery import integrity, sync
from positions.runtime import functions, heads

_ASK_SECONDS = 0.5
_CATCH_UP_SECONDS = 2
# For so long after Postgres has failed to answer, orders do not wait to learn that again.
_AWAY_SECONDS = 5
_MOST_RENEWALS = 3

_away_until = 0.0


@event_loop.blocking
def renew(tree: int) -> None:
    """For an order that found its tree behind. Postgres is asked on the side, lest it hold the thread."""
    if refusal := disk.refusal():
        raise Unavailable(refusal)
    since = time.monotonic()
    if _is_known_to_lag(tree, since):
        try:
            threads.single_flight(lambda: _catch_up(tree), ("catch up", tree)).result(_CATCH_UP_SECONDS)
        except TimeoutError:
            raise functions.Behind(tree) from None
    if not heads.read([tree])[tree].orders_dated:
        due_dates.move_to_due_dates(tree)
    heads.grant_lease([tree], since)


def renew_expired(trees: Collection[int]) -> None:
    """What the next orders would do, and with the errors that they would get."""
    # The first renews every tree of its shard that lacks nothing, so a few stand for all.
    for _ in range(_MOST_RENEWALS):
        now = heads.clocks(trees)
        trees = [tree for tree, head in heads.read(now).items() if head.lease_ms < now[tree] * 1000]
        if not trees:
            return
        renew(trees[0])


def _is_known_to_lag(tree: int, since: float) -> bool:
    """One question serves every tree of a shard, since their leases run out together."""
    global _away_until
    (shard,) = heads.by_shard([tree])
    try:
        # One that is under way may be from before a pause. The next starts after this moment.
        for _ in range(2):
            asked = threads.single_flight(lambda: _ask(shard), ("which trees lag", shard))
            asked_at, in_step = asked.result(0 if time.monotonic() < _away_until else _ASK_SECONDS)
            if asked_at >= since:
                break
        return tree not in in_step
    except RedisError:
        raise
    except (TimeoutError, Unavailable, *timeouts.AWAY):
        _away_until = time.monotonic() + _AWAY_SECONDS
        return False


def _ask(shard: str) -> tuple[float, set[int]]:
    """Which of its trees lack nothing."""
    global _away_until
    since = time.monotonic()
    with timeouts.replying_within(_CATCH_UP_SECONDS):
        ends, trees = outbox.pending_trees(), set(heads.by_shard(integrity.roots())[shard])
        _away_until = 0
        found = heads.read(trees & ends.keys())
        lagging = {tree for tree, head in found.items() if head.fills_seq < ends[tree]}
        lagging |= trees if outbox.pending_settings().exists() else integrity.verdicts(trees).keys()
    heads.grant_lease(trees - lagging, since)
    return since, trees - lagging


def _catch_up(tree: int) -> None:
    # Fills need no lock, which a frozen worker may be holding.
    if outbox.pending_settings().exists() or integrity.verdicts([tree]):
        sync.heal().raise_for([tree])
    else:
        outbox.bring_into_force(outbox.ends([tree]))
    # It has become part of another, or the database has gone back to before it was made.
    if tree not in integrity.roots():
        raise functions.Closed
