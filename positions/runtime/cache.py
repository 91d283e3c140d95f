"""What this process believes of each tree, so that an order needs one call and no SQL.

Every script checks the cached that it is sent. When a key, pool, rate or date has changed, it
answers "stale", and they are read again. So a change holds from the very next order, on every node.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from typing import TypeVar

import msgspec

from common import keys
from common.access import NO_KEY, Caller
from common.errors import Forbidden, Unauthenticated, Unavailable
from common.redis import client
from positions.rules.pricing import Market, User
from positions.runtime import layout, link, stored
from positions.runtime.messages import Session

T = TypeVar("T")

# A caller that is already identified, or the token of a key that the runtime is to vouch for.
Who = Caller | str

_ATTEMPTS = 20


@dataclass(eq=False)
class CachedTree:
    tree: int
    session: Session
    market: Market
    pools: dict[str, User] = field(default_factory=dict)
    callers: dict[str, Caller] = field(default_factory=dict)
    is_stale: bool = False

    def caller(self, who: Who) -> Caller:
        if isinstance(who, Caller):
            return who
        if who not in self.callers:
            self.callers[who] = identify(who)
        return self.callers[who]

    def saw(self, position: int | None) -> None:
        if position and position > self.session.position:
            self.session.position = position


_cached: dict[int, CachedTree] = {}
_trees: dict[str, int] = {}


def identify(token: str) -> Caller:
    (found,) = link.lookup(layout.DIRECTORY, "keys", [keys.digest(token)])
    if found is None:
        raise Unauthenticated(NO_KEY)
    return msgspec.json.decode(found, type=Caller)


def of_tree(tree: int) -> CachedTree:
    found = _cached.get(tree)
    if found is None or found.is_stale:
        found = _cached[tree] = _load(tree, found)
    return found


def locate(name: str, who: Who) -> tuple[CachedTree, User | None]:
    """A pool and its tree; for an unknown name, the directory and None."""
    tree = _trees.get(name)
    if tree is None:
        (found,) = link.lookup(layout.DIRECTORY, "names", [name])
        tree = int(found or layout.DIRECTORY)
    cached = of_tree(tree)
    caller = cached.caller(who)
    if tree == layout.DIRECTORY:
        return cached, None
    pool = cached.pools.get(name) or _load_pool(cached, name)
    _trees[name] = tree
    if caller.pool and caller.pool not in pool.path_names:
        raise Forbidden("is outside your subtree", "user")
    return cached, pool


def retrying(action: Callable[[], T]) -> T:
    """Run an action again for as long as it finds that what it read has changed."""
    moved = False
    for _ in range(_ATTEMPTS):
        try:
            return action()
        except link.Stale as stale:
            if stale.tree in _cached:
                _cached[stale.tree].is_stale = True
        except link.Closed:
            # The pool may have moved to another tree, and this one be gone for good.
            _trees.clear()
            if moved:
                raise
            moved = True
    raise Unavailable("the runtime kept changing under this request")


def forget_all() -> None:
    _cached.clear()
    _trees.clear()


def _load(tree: int, old: CachedTree | None) -> CachedTree:
    names = ("status", "generation", "stamp", "rates", "date", "table", "holidays")
    status, generation, stamp, version, day, table, holidays = client().hmget(layout.head_key(tree), names)
    if status != b"open":
        raise link.Closed
    rows = stored.decode_table(table)
    market = Market(
        today=date.fromisoformat(day.decode()),
        rates={code: row.rate for code, row in rows.items()},
        decimals={code: row.decimals for code, row in rows.items()},
        holidays=stored.decode_holidays(holidays),
    )
    new = CachedTree(tree, Session(stamp.decode(), int(version), generation.decode(), 0), market)
    if old and old.session.generation == new.session.generation:
        new.saw(old.session.position)
    if old and old.session.stamp == new.session.stamp:
        new.pools, new.callers = old.pools, old.callers
    return new


def _load_pool(cached: CachedTree, name: str) -> User:
    (found,) = link.lookup(cached.tree, "names", [name])
    if found is None:
        raise link.Closed
    entry = stored.decode_entry(found)
    path_text = " ".join(map(str, entry.path))
    cached.pools[name] = User(entry.path[-1], name, entry.expiry, entry.path, entry.path_names, path_text)
    return cached.pools[name]
