"""A tree decides only while its lease runs. A worker renews it every second, having applied the log.

Once it has run out, after a pause or a cut or for lack of a worker, the next order sees to it. If Postgres
does not answer, the tree goes on: whatever it may lack was never acknowledged.
"""

import time
from concurrent.futures import Future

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
    if _is_known_to_lag(tree):
        try:
            errands.start(("catch up", tree), lambda: _catch_up(tree)).result(_CATCH_UP_SECONDS)
        except TimeoutError:
            raise link.Behind(tree) from None
    if not heads.read([tree])[tree].orders_dated:
        dating.move_to_due_dates(tree)
    heads.grant_lease([tree], since_ms)


def _is_known_to_lag(tree: int) -> bool:
    global _away_until
    try:
        asked: Future[bool] = errands.start(("ask", tree), lambda: _lags(tree))
        return asked.result(0 if time.monotonic() < _away_until else _ASK_SECONDS)
    except (TimeoutError, Unavailable, *database.AWAY):
        _away_until = max(_away_until, time.monotonic() + _AWAY_SECONDS)
        return False


def _lags(tree: int) -> bool:
    global _away_until
    with database.replying_within(_CATCH_UP_SECONDS):
        end = outbox.ends([tree])[tree]
        _away_until = 0
        return (
            heads.read([tree])[tree].fills_seq < end
            or outbox.pending_settings().exists()
            or bool(judging.verdicts(heads.server_id(), [tree]))
        )


def _catch_up(tree: int) -> None:
    # Fills need no lock, which a frozen worker may be holding.
    if outbox.pending_settings().exists() or judging.verdicts(heads.server_id(), [tree]):
        catching_up.heal()
    else:
        outbox.bring_into_force(outbox.ends([tree]))
