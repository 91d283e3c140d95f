"""Whether a tree in the runtime can be trusted."""

from collections.abc import Collection
from enum import Enum

from django.conf import settings

from common import events
from common.errors import Refused
from common.redis import client
from positions import outbox
from positions.models import Pool, Tree
from positions.runtime import heads, layout
from positions.runtime.heads import Head


class Verdict(Enum):
    SOUND = "sound"
    RESTARTED = "Redis restarted with all its data"
    UNFINISHED = "it was missing, damaged or of an earlier version"
    LOST = "it was empty, or may have been behind"


def judge(
    row: Tree | None, head: Head, *, server: str, fills_end: int, last_seq: int, restarts_are_safe: bool
) -> Verdict:
    if row is None or not row.opened:
        return Verdict.UNFINISHED
    restarted = head.server != server
    behind = (
        head.position < row.copied or head.fills_seq < row.fills_seq or head.settings_seq < row.settings_seq
    )
    # Postgres was put back to an older copy, and the stream no longer has what lies between.
    trimmed_too_far = head.copied > row.copied
    if head.generation != row.generation or head.status == "lost" or behind or trimmed_too_far:
        return Verdict.LOST
    if restarted and not restarts_are_safe:
        return Verdict.LOST
    ahead = head.fills_seq > fills_end or head.settings_seq > last_seq
    if head.status != "open" or head.format != layout.FORMAT or ahead:
        return Verdict.UNFINISHED
    return Verdict.RESTARTED if restarted else Verdict.SOUND


def roots() -> set[int]:
    return {layout.DIRECTORY, *Pool.objects.filter(parent=None).values_list("pk", flat=True)}


def verdicts(server: str, only: Collection[int] | None = None) -> dict[int, Verdict]:
    """Of the trees that are not sound. Only under Lock.COPY_ORDERS is none of them a false alarm.

    The runtime is rightly ahead of what Postgres knows of it, and behind the log: hence the order of reads.
    """
    rows = Tree.objects.in_bulk(only)
    found = heads.read(roots() | rows.keys() if only is None else only)
    ends, last_seq = outbox.ends(found), events.last_seq()
    # The embedded server starts whole or empty; of any other, only its operator can know.
    safe = settings.EMBEDDED_REDIS or settings.TRUST_REDIS_RESTART
    every = {
        tree: judge(
            rows.get(tree),
            head,
            server=server,
            fills_end=ends[tree],
            last_seq=last_seq,
            restarts_are_safe=safe,
        )
        for tree, head in found.items()
    }
    return {tree: verdict for tree, verdict in every.items() if verdict is not Verdict.SOUND}


def check_eviction_policy() -> None:
    policy = client().info("memory").get("maxmemory_policy", "noeviction")
    if policy != "noeviction":
        raise Refused(
            f"Redis has maxmemory-policy {policy}, which could drop positions; set it to noeviction"
        )
