"""Whether a tree in the runtime can be trusted."""

from collections.abc import Collection, Iterable
from enum import Enum

from django.conf import settings

from common.models import Event
from common.redis import server_identity
from common.redis.shards import ShardErrors
from positions.models import Pool, Tree
from positions.runtime import functions, heads
from positions.runtime.formats import layout
from positions.runtime.heads import Head


class Verdict(Enum):
    SOUND = "sound"
    RESTARTED = "Redis restarted with all its data"
    UNFINISHED = "it was missing, damaged or of an earlier version"
    LOST = "it was empty, or may have been behind"
    AHEAD = "the database had gone back behind it"


def judge(row: Tree | None, head: Head, *, unlogged: Collection[int], restarts_are_safe: bool) -> Verdict:
    """`unlogged` are the numbers of events that trees have applied, and that the log does not have."""
    if row is None:
        return Verdict.UNFINISHED
    trimmed_too_far = head.generation == row.generation and head.copied > row.copied
    if trimmed_too_far or head.fills_seq in unlogged or head.settings_seq in unlogged:
        return Verdict.AHEAD
    if not row.opened:
        return Verdict.UNFINISHED
    behind = (
        head.position < row.copied or head.fills_seq < row.fills_seq or head.settings_seq < row.settings_seq
    )
    if head.generation != row.generation or head.status == "lost" or behind:
        return Verdict.LOST
    is_current = head.format == layout.FORMAT
    # The first format knew a server by its process alone.
    restarted = head.server != (head.found_on if head.format else server_identity.process_of(head.found_on))
    if restarted and not restarts_are_safe:
        return Verdict.LOST
    if head.status != "open" or not is_current:
        return Verdict.UNFINISHED
    return Verdict.RESTARTED if restarted else Verdict.SOUND


def roots() -> set[int]:
    return {layout.DIRECTORY, *Pool.objects.filter(parent=None).values_list("pk", flat=True)}


def verdicts(
    only: Collection[int] | None = None, missed: ShardErrors[int] | None = None
) -> dict[int, Verdict]:
    """Of the trees that are not sound. Only under Lock.COPY_ORDERS is none of them a false alarm.

    The runtime is rightly ahead of what Postgres knows of it, and behind the log: hence the order of reads.
    """
    rows = Tree.objects.in_bulk(only)
    found = heads.read(roots() | rows.keys() if only is None else only, missed)
    for tree, head in found.items():
        functions.follow(tree, head)
    unlogged = not_in_log(
        seq
        for tree, head in found.items()
        if (row := rows.get(tree))
        for seq in {head.fills_seq, head.settings_seq} - {row.fills_seq, row.settings_seq}
    )
    # The embedded server starts whole or empty; of any other, only its operator can know.
    safe = settings.EMBEDDED_REDIS or settings.TRUST_REDIS_RESTART
    every = {
        tree: judge(rows.get(tree), head, unlogged=unlogged, restarts_are_safe=safe)
        for tree, head in found.items()
    }
    return {tree: verdict for tree, verdict in every.items() if verdict is not Verdict.SOUND}


def not_in_log(numbers: Iterable[int]) -> set[int]:
    """No number is given twice: common.postgres.failover sees to that when the database has gone back."""
    if wanted := set(numbers) - {0}:
        wanted -= set(Event.objects.filter(seq__in=wanted).values_list("seq", flat=True))
    return wanted


def having(found: dict[int, Verdict], *wanted: Verdict) -> list[int]:
    return [tree for tree, verdict in found.items() if verdict in wanted]
