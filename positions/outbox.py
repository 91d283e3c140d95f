"""Fills and rolls on their way from the log to the runtime.

Their event commits together with one posting for each tree concerned. A tree's postings form a chain,
so whoever has written one applies it without a lock, and any process may apply what another has left.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

import msgspec
from django.db import connection, transaction
from django.db.models import Max, QuerySet
from django.utils import timezone
from redis.exceptions import RedisError

from common.errors import NotInForce, Unavailable
from common.hooks import Hook
from common.models import Event
from common.outages import outage
from common.postgres import timeouts
from common.postgres.locks import Lock
from common.postgres.statements import Call, Prepared
from positions.models import StoredPosting
from positions.rules.fills.postings import Posting, PostingContent
from positions.rules.orders.records import Order
from positions.runtime import functions, heads, posting_steps
from positions.runtime.formats import settings_format
from positions.runtime.order_records import Key

FILLS_CHANGED = "fills.changed"
ROLLED = "roll"

# For when postings cannot be applied to a tree as it is.
heal = Hook[[], object]()

_decode_content = msgspec.json.Decoder(PostingContent).decode

# Where the chain of the tree `t.tree` ends.
END_OF_CHAIN = """greatest(
    (SELECT max(seq) FROM positions_storedposting p WHERE p.tree = t.tree),
    (SELECT fills_seq FROM positions_tree WHERE id = t.tree), 0)"""

# The settings keep the plans of what follows on the indexes, however small the tables were when they
# were made. A process that freezes with its turn soon loses it.
_TAKE_TURN = Prepared(
    "take_turn",
    "bigint[]",
    f"""SELECT count(pg_advisory_xact_lock({Lock.FILLS.value >> 16}, (tree % 2147483648)::int)) FROM (
            SELECT set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true),
                   set_config('plan_cache_mode', 'force_generic_plan', true),
                   set_config('lock_timeout', '3s', true),
                   set_config('idle_in_transaction_session_timeout', '5s', true),
                   pg_advisory_xact_lock_shared({Lock.FILLS.value})
            OFFSET 0) AS first, LATERAL unnest($1) AS tree""",
)


def lock_trees(trees: Iterable[int]) -> Call:
    """In a transaction: until it ends, nobody else books in these trees, or rolls."""
    return Call(_TAKE_TURN, [[*sorted(trees)]])


def keep_fills_out() -> None:
    """Until the transaction ends: for a roll, and for a change that fills must be clearly before or after."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [Lock.FILLS.value])


def ends(trees: Iterable[int]) -> dict[int, int]:
    """How far each tree gets once it has applied all that is logged."""
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT tree, {END_OF_CHAIN} FROM unnest(%s::bigint[]) AS t (tree)", [list(trees)])
        return dict(cursor.fetchall())


def append(contents: Mapping[int, PostingContent], seq: int, *, is_the_event: bool = True) -> list[Posting]:
    """Holding the turn of these trees. If they are all that the event `seq` asks, it is applied with them."""
    after = ends(contents)
    StoredPosting.objects.bulk_create(
        StoredPosting(
            tree=tree,
            seq=seq,
            after=after[tree],
            events=[seq] * is_the_event,
            content=settings_format.text(content),
        )
        for tree, content in contents.items()
    )
    return [Posting(tree, seq, after[tree], content) for tree, content in contents.items()]


def pending(tree: int, after: int) -> list[Posting]:
    rows = StoredPosting.objects.filter(tree=tree, seq__gt=after).order_by("seq")
    return [Posting(tree, row.seq, row.after, _decode_content(row.content)) for row in rows]


def pending_trees() -> dict[int, int]:
    return dict(StoredPosting.objects.values_list("tree").annotate(Max("seq")))


def pending_settings() -> QuerySet[Event]:
    """The events that wait for the runtime and have no postings."""
    return Event.objects.filter(applied_at=None).exclude(kind__in=(FILLS_CHANGED, ROLLED))


def bring_into_force(
    tree_ends: Mapping[int, int], new: Collection[Posting] = (), seen: Mapping[Key, Order] | None = None
) -> None:
    """After the commit: get each tree as far as its end, or raise NotInForce.

    `new` were just written, and `seen` are the orders that were read for them.
    """
    remaining = dict(tree_ends)
    try:
        for one in new:
            with suppress(
                functions.Behind, functions.Closed
            ):  # Most often, the one before it is still on its way.
                posting_steps.apply(one, seen=seen)
                del remaining[one.tree]
        for tree, end in remaining.items():
            try:
                catch_up(tree, end)
            except (functions.Behind, functions.Closed):
                heal()
                catch_up(tree, end)
    except (Unavailable, RedisError, *timeouts.AWAY) as error:
        raise NotInForce(outage(error)) from error


def catch_up(tree: int, end: int) -> None:
    """Apply what the tree lacks up to `end`."""
    reached = heads.read([tree])[tree].fills_seq
    for one in pending(tree, reached) if reached < end else ():
        posting_steps.apply(one)
        if one.seq >= end:
            return
    # Postings that are gone were applied since, unless the runtime has gone back.
    if reached < end and heads.read([tree])[tree].fills_seq < end:
        raise functions.Behind(tree)


_FORGET = """
    WITH reached AS (SELECT * FROM unnest(%s::bigint[], %s::bigint[]) AS reached (tree, seq)),
    saved AS (UPDATE positions_tree SET fills_seq = seq FROM reached WHERE id = tree AND fills_seq < seq),
    done AS (
        DELETE FROM positions_storedposting p USING reached r WHERE p.tree = r.tree AND p.seq <= r.seq
        RETURNING p.id, p.events)
    UPDATE common_event SET applied_at = %s WHERE applied_at IS NULL AND seq = ANY(ARRAY(
        SELECT unnest(events) FROM done
        EXCEPT SELECT unnest(events) FROM positions_storedposting WHERE id NOT IN (SELECT id FROM done)))
"""


def forget_applied(reached: Mapping[int, int]) -> None:
    """Drop the postings up to there, and mark their events. The caller holds Lock.APPLY_EVENTS."""
    if reached:
        with transaction.atomic(), connection.cursor() as cursor:
            cursor.execute(_FORGET, [list(reached), list(reached.values()), timezone.now()])
