"""What this process has cached of each tree, so that an order needs one call and no SQL.

Every call checks the cache that it is sent. When a key, pool, rate or date has changed, it answers
"stale", and the cache is read again. So a change holds from the very next order, on every node.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import TypeVar

import msgspec

from common import api_keys
from common.access import NO_KEY, Caller
from common.errors import Forbidden, Unauthenticated, Unavailable
from common.hooks import Hook
from common.redis import shards
from positions.rules.orders.order_legs import Market, User
from positions.runtime import directory, functions
from positions.runtime.formats import layout, settings_format
from positions.runtime.formats.messages import Cached
from rates.fat_finger import RATE_DECIMALS

T = TypeVar("T")

# A caller that is already identified, or the token of a key that the runtime is to vouch for.
KeyOrCaller = Caller | str

# For a tree that decides nothing until it has been brought up to date.
renew_lease = Hook[[int], None]()

MOST_ORDERS_PER_CALL = 150

_ATTEMPTS = 20
_MOST_CATCH_UPS = 2


@dataclass(eq=False)
class CachedTree:
    id: int
    cached: Cached
    market: Market
    pools: dict[str, User] = field(default_factory=dict)
    callers: dict[str, Caller] = field(default_factory=dict)
    is_stale: bool = False
    orders_per_call: int = MOST_ORDERS_PER_CALL  # what a check has lately had time for

    def caller(self, who: KeyOrCaller) -> Caller:
        if isinstance(who, Caller):
            return who
        if who not in self.callers:
            self.callers[who] = identify(who)
        return self.callers[who]

    def pool(self, name: str) -> User:
        if name not in self.pools:
            (found,) = functions.lookup(self.id, "names", [name])
            if found is None:
                raise functions.Closed
            entry = settings_format.decode_entry(found)
            path_text = " ".join(map(str, entry.path))
            self.pools[name] = User(
                entry.path[-1],
                name,
                entry.expiry,
                entry.path,
                entry.path_names,
                path_text,
                entry.confidential,
            )
        return self.pools[name]

    def note_pace(self, sent: int, decided: int) -> None:
        """A call may stop early, and what it did not reach was sent in vain."""
        if decided < sent or decided == self.orders_per_call:
            self.orders_per_call = min(
                MOST_ORDERS_PER_CALL, decided + (3 if decided < sent else decided // 2)
            )

    def saw(self, position: int | None) -> None:
        if position and position > self.cached.position:
            self.cached.position = position


_trees: dict[int, CachedTree] = {}
_pool_trees: dict[str, tuple[str, int]] = {}
_callers: dict[str, Caller] = {}


def identify(token: str) -> Caller:
    found = directory.look_up("keys", api_keys.digest(token))
    if found is None:
        raise Unauthenticated(NO_KEY)
    return msgspec.json.decode(found, type=Caller)


def last_known(who: KeyOrCaller) -> Caller:
    """For its role and its pool, which never change. Only a tree can tell whether the key is still good."""
    if isinstance(who, Caller):
        return who
    return _callers.get(who) or _callers.setdefault(who, identify(who))


def of_tree(tree: int) -> CachedTree:
    found = _trees.get(tree)
    if found is None or found.is_stale:
        found = _trees[tree] = _load(tree, found)
    return found


def reload(tree: int) -> CachedTree:
    found = _trees[tree] = _load(tree, _trees.get(tree))
    return found


def locate(name: str, who: KeyOrCaller) -> tuple[CachedTree, User | None]:
    """A pool and its tree; for an unknown name, the directory and None."""
    spelt, tree_id = _pool_trees.get(name) or directory.find_pool(name)
    tree = of_tree(tree_id or layout.DIRECTORY)
    caller = tree.caller(who)
    if tree_id is None:
        return tree, None
    pool = tree.pool(spelt)
    _pool_trees[name] = spelt, tree_id
    if caller.pool and caller.pool not in pool.path_names:
        raise Forbidden("is outside your subtree", "user")
    return tree, pool


def retrying(action: Callable[[], T]) -> T:
    """Run an action again, a bounded number of times, while it finds that what it read has changed."""
    moved, caught_up = False, list[int]()
    attempts = _ATTEMPTS
    while attempts:
        try:
            return action()
        except functions.Stale as stale:
            attempts -= 1
            if stale.tree in _trees:
                _trees[stale.tree].is_stale = True
        except functions.Behind as behind:
            if caught_up.count(behind.tree) == _MOST_CATCH_UPS:
                raise
            caught_up.append(behind.tree)
            renew_lease(behind.tree)
        except functions.Closed:
            # The pool may have moved to another tree, and this one be gone for good.
            _pool_trees.clear()
            if moved:
                raise
            moved = True
    raise Unavailable("the runtime kept changing under this request")


def forget_all() -> None:
    _trees.clear()
    _callers.clear()
    _pool_trees.clear()


def _load(tree: int, old: CachedTree | None) -> CachedTree:
    names = ("status", "format", "generation", "settings_id", "rates_version", "date", "table", "holidays")
    status, form, generation, settings_id, version, day, table, holidays, lags, terms, all_dates = shards.ask(
        "HMGET", layout.head_key(tree), *names, "lags", "forward_terms", "all_dates"
    )
    if status != b"open" or form != layout.FORMAT.encode():
        raise functions.Closed
    rows = settings_format.decode_table(table)
    market = Market(
        today=date.fromisoformat(day.decode()),
        rates={code: row.rate for code, row in rows.items()},
        decimals={code: row.decimals for code, row in rows.items()},
        holidays=settings_format.decode_holidays(holidays),
        lags=settings_format.decode_lags(lags or b"[]"),
        feeds_prices={
            code: Decimal(f"{row.feeds_digits}e-{RATE_DECIMALS}")
            for code, row in rows.items()
            if row.feeds_digits
        },
        forward_terms=settings_format.decode_forward_terms(terms or b"{}"),
        all_dates=bool(all_dates),
    )
    new = CachedTree(tree, Cached(settings_id.decode(), int(version), generation.decode(), 0), market)
    if old and old.cached.generation == new.cached.generation:
        new.saw(old.cached.position)
    if old and old.cached.settings_id == new.cached.settings_id:
        new.pools, new.callers = old.pools, old.callers
    return new
