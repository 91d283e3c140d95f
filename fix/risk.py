"""Every call that the gateway makes about orders. They are the API's own, and all of them block."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from common.access import Caller
from common.errors import Unavailable
from common.models import Role
from positions.orders import heartbeat, order_check, order_events, write_offs
from positions.recovery import resync as resyncing
from positions.recovery.resync import Resynced
from positions.rules.modes import Mode
from positions.rules.orders.order_messages import ListedOrder, NewOrder, OrderEvent, Price
from positions.rules.orders.reasons import Reason
from positions.runtime import heads, pool_state, tree_cache

__all__ = ["ListedOrder", "NewOrder", "OrderEvent", "Price", "Reason", "Resynced"]

_GATEWAY = Caller("fix", Role.GATEWAY)


class Standing(NamedTuple):
    is_unplugged: bool = False
    # A logon is a heartbeat, so the user's own dead man's switch does not keep it out.
    refuses_logon: bool = False
    heartbeat_seconds: int = 0  # of its own switch
    needs_resync: bool = False
    generation: str = ""  # new with each rebuild of its tree


def caller_for(venue: str, comp_id: str) -> Caller:
    return Caller(f"fix:{venue}:{comp_id}", Role.GATEWAY)


def decide(orders: Sequence[NewOrder], caller: Caller) -> list[Sequence[Reason]]:
    """For each order, why it must not leave. Only a first yes has no reason."""
    verdicts: list[Sequence[Reason]] = []
    for decision in order_check.decide(orders, caller):
        is_first_yes = decision.decision == "accepted" and not decision.repeated
        used = () if is_first_yes else [Reason("ORDER_ID_REUSED", detail="this ClOrdID has been used")]
        verdicts.append(decision.reasons or used)
    return verdicts


def report(events: Sequence[OrderEvent], caller: Caller) -> None:
    order_events.report(events, caller)


def resync(user: str, orders: Sequence[ListedOrder], caller: Caller) -> Resynced:
    return resyncing.resync(user, orders, caller)


def write_off(user: str, order_id: str) -> bool:
    """What it reserves for fills that will not be booked. False while the order is live."""
    return write_offs.write_off(user, order_id, _GATEWAY)


def beat(user: str, caller: Caller) -> None:
    heartbeat.beat(user, caller)


def standings(users: Collection[str]) -> dict[str, Standing]:
    """Without counting as a heartbeat. A user whose tree is being rebuilt is left out."""
    trees: dict[int, dict[str, tuple[int, ...]]] = defaultdict(dict)
    for name in users:
        with suppress(Unavailable):
            tree, user = tree_cache.retrying(partial(tree_cache.locate, name, _GATEWAY))
            if user:
                trees[tree.id][name] = user.path
    found: dict[str, Standing] = {}
    for number, paths in trees.items():
        try:
            found |= _standings_in(number, paths)
        except Unavailable:
            tree_cache.forget_all()  # The pools may have moved to another tree.
    return found


def _standings_in(tree: int, paths: dict[str, tuple[int, ...]]) -> dict[str, Standing]:
    readings = list(pool_state.read_many(tree, list({pool for path in paths.values() for pool in path})))
    pools = {pool.id: pool for one in readings for pool in one.pools}
    found, generation = {}, heads.read([tree])[tree].generation
    for name, path in paths.items():
        now = replace(readings[0], pools=[pools[pool] for pool in path])
        *above, user = now.pools
        is_unplugged = now.mode_of_path() == Mode.UNPLUGGED
        beating = replace(now, pools=[*above, replace(user, beat_ms=now.now_ms)]) if is_unplugged else now
        found[name] = Standing(
            is_unplugged=is_unplugged,
            refuses_logon=is_unplugged and beating.mode_of_path() == Mode.UNPLUGGED,
            heartbeat_seconds=user.rules.heartbeat_seconds or 0,
            needs_resync=user.resync_required,
            generation=generation,
        )
    return found
