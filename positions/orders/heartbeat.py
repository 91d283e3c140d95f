"""A gateway's sign of life, and what it is told in return. Like an order, it needs no SQL."""

import msgspec

from common.errors import Refused
from common.redis.shards import ShardErrors
from positions.rules.modes import Mode
from positions.runtime import directory, functions, heads, pool_state, tree_cache
from positions.runtime.formats import settings_format
from positions.runtime.formats.messages import Change
from positions.runtime.tree_cache import CachedTree, KeyOrCaller


class Standing(msgspec.Struct):
    """`mode` is the strictest on the pool's path. The lists name pools at or below it."""

    mode: str
    cancel_all: bool
    disconnect: bool
    unplugged: list[str]
    resync_required: list[str]


def beat(pool: str | None, who: KeyOrCaller) -> Standing:
    """For `pool` and all below it: by default the key's own pool, or every tree if it has none."""
    return tree_cache.retrying(lambda: _beat(pool, who))


def _beat(name: str | None, who: KeyOrCaller) -> Standing:
    name = name or tree_cache.last_known(who).pool
    modes: list[str] = []
    flags: list[settings_format.Flag] = []

    def beat_in(tree: CachedTree, path: tuple[int, ...]) -> None:
        tree.caller(who)
        functions.change(tree.id, Change(cached=tree.cached, beat=path[-1]))
        now = pool_state.read_tree(tree.id, path)
        modes.append(now.mode_of_path())
        # The stops are read first: one leaves them only when its flag is there.
        flags.extend(
            settings_format.Flag(one.path_names, one.mode == Mode.UNPLUGGED, False) for one in now.stops
        )
        flags.extend(
            map(
                settings_format.decode_flag,
                heads.scan_hash(tree.id, tree.cached.generation, "flags").values(),
            )
        )

    if name:
        tree, pool = tree_cache.locate(name, who)
        if pool is None:
            raise Refused(f"there is no pool named {name!r}", "pool")
        beat_in(tree, pool.path)
    else:
        # Or a shard that is away would trip the dead man's switches of the others.
        missed = ShardErrors[int]()
        for root in directory.trees():
            with missed.noting(root):
                beat_in(tree_cache.of_tree(root), (root,))
        missed.raise_for(() if modes else missed)
    flags = [flag for flag in flags if not name or name in flag.path_names]
    # Over several trees, only what holds for all of them is said of the gateway as a whole.
    mode = min(modes, key=Mode.values.index, default=Mode.NORMAL.value)
    return Standing(
        mode=mode,
        cancel_all=mode == Mode.UNPLUGGED,
        disconnect=mode == Mode.UNPLUGGED,
        unplugged=sorted({flag.path_names[-1] for flag in flags if flag.unplugged}),
        resync_required=sorted(flag.path_names[-1] for flag in flags if flag.resync_required),
    )
