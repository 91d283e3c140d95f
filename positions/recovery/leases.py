"""A tree decides only while its lease runs. A worker renews it every second, having applied the log.

Once it has run out, after a pause or a cut or for lack of a worker, the next order sees to it. If Postgres
does not answer, the tree goes on: whatever it may lack was never acknowledged.
"""

import time

from common import database, errands
from common.errors import Unavailable
from positions import outbox
from positions.orders import dating
from positions.recovery import catching_up, judging
from positions.runtime import heads, link

_ASK_SECONDS = 0.5
_CATCH_UP_SECONDS = 2
# For so long after Postgres has failed to answer, orders do not wait to learn that again.
_AWAY_SECONDS = 5

_away_until = 0.0


def renew(tree: int, **_: object) -> None:
    """For an order that found its tree behind. Postgres is asked on the side, lest it hold the thread."""
    since_ms = heads.now_ms()
    if tree in _known_to_lag(since_ms):
        try:
            errands.start(("catch up", tree), lambda: _catch_up(tree)).result(_CATCH_UP_SECONDS)
        except TimeoutError:
            raise link.Behind(tree) from None
    if not heads.read([tree])[tree].orders_dated:
        dating.move_to_due_dates(tree)
    heads.grant_lease([tree], since_ms)


def _known_to_lag(since_ms: int) -> set[int]:
    """One question serves every tree, since their leases run out together."""
    global _away_until
    try:
        # One that is under way may be from before a pause. The next starts after this moment.
        for _ in range(2):
            asked = errands.start("which trees lag", _ask)
            asked_ms, lagging = asked.result(0 if time.monotonic() < _away_until else _ASK_SECONDS)
            if asked_ms >= since_ms:
                break
        return lagging
    except (TimeoutError, Unavailable, *database.AWAY):
        _away_until = time.monotonic() + _AWAY_SECONDS
        return set()


def _ask() -> tuple[int, set[int]]:
    global _away_until
    since_ms = heads.now_ms()
    with database.replying_within(_CATCH_UP_SECONDS):
        ends, trees = outbox.pending_trees(), judging.roots()
        _away_until = 0
        lagging = {tree for tree, head in heads.read(ends).items() if head.fills_seq < ends[tree]}
        lagging |= trees if outbox.pending_settings().exists() else judging.verdicts(heads.server_id()).keys()
    heads.grant_lease(trees - lagging, since_ms)
    return since_ms, lagging


def _catch_up(tree: int) -> None:
    # Fills need no lock, which a frozen worker may be holding.
    if outbox.pending_settings().exists() or judging.verdicts(heads.server_id(), [tree]):
        catching_up.heal()
    else:
        outbox.bring_into_force(outbox.ends([tree]))
