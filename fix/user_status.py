"""What the runtime says of the users of FIX sessions: stopped, switched off, or due for a resync."""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from typing import NamedTuple

from common.access import Caller
from common.errors import Unavailable
from common.models import Role
from positions.rules.modes import Mode
from positions.runtime import heads, pool_state, tree_cache

GATEWAY = Caller("fix", Role.GATEWAY)


class UserStatus(NamedTuple):
    is_unplugged: bool = False
    # A logon is a heartbeat, so the user's own dead man's switch does not keep it out.
    refuses_logon: bool = False
    heartbeat_seconds: int = 0  # of its own switch
    needs_resync: bool = False
    generation: str = ""  # new with each rebuild of its tree
    today: date | None = None


def read(users: Collection[str]) -> dict[str, UserStatus]:
    """Without counting as a heartbeat. A user whose tree is being rebuilt is left out."""
    trees: dict[int, dict[str, tuple[int, ...]]] = defaultdict(dict)
    for name in users:
        with suppress(Unavailable):
            tree, user = tree_cache.retrying(partial(tree_cache.locate, name, GATEWAY))
            if user:
                trees[tree.id][name] = user.path
    found: dict[str, UserStatus] = {}
    for number, paths in trees.items():
        try:
            found |= _read_tree(number, paths)
        except Unavailable:
            tree_cache.forget_all()  # The pools may have moved to another tree.
    return found


def _read_tree(tree: int, paths: dict[str, tuple[int, ...]]) -> dict[str, UserStatus]:
    readings = list(pool_state.read_many(tree, list({pool for path in paths.values() for pool in path})))
    pools = {pool.id: pool for one in readings for pool in one.pools}
    found, generation = {}, heads.read([tree])[tree].generation
    for name, path in paths.items():
        now = replace(readings[0], pools=[pools[pool] for pool in path])
        *above, user = now.pools
        is_unplugged = now.mode_of_path() == Mode.UNPLUGGED
        beating = replace(now, pools=[*above, replace(user, beat_ms=now.now_ms)]) if is_unplugged else now
        found[name] = UserStatus(
            is_unplugged=is_unplugged,
            refuses_logon=is_unplugged and beating.mode_of_path() == Mode.UNPLUGGED,
            heartbeat_seconds=user.rules.heartbeat_seconds or 0,
            needs_resync=user.resync_required,
            generation=generation,
            today=now.date,
        )
    return found
