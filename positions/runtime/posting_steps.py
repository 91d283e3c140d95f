"""Applies a posting to its tree: once, however often and by however many processes it is tried.

It is cut into numbered calls, the same every time, and the tree takes each number once.
"""

import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress

from positions.rules.fills.postings import Part, Posting, PostingContent
from positions.rules.orders.records import Order
from positions.runtime import functions, order_fills
from positions.runtime.formats import settings_format
from positions.runtime.formats.messages import Change, Step
from positions.runtime.moves import Moves
from positions.runtime.order_records import Key, OrderRecords

_ATTEMPTS = 100

# A call that is ready, or a part whose orders are still to be read.
_Call = Change | Part


def apply(posting: Posting, generation: str | None = None, seen: Mapping[Key, Order] | None = None) -> None:
    """Without a generation the tree must be open. With one, the caller holds the lock of recovery."""
    if posting.content.needs_rebuild:
        raise functions.Behind(posting.tree)
    calls = list(_calls(posting.content)) or [Change()]
    unknown: dict[int, list[str]] = {}
    for part, call in enumerate(calls):
        step = Step(posting.seq, posting.after, part, is_last=part == len(calls) - 1)
        if isinstance(call, Change):
            _send(posting, call, step, generation, unknown)
        else:
            unknown = _free_orders(posting, call, step, generation, unknown, seen or {})


def new_settings_id() -> dict[str, str]:
    """Makes every process drop what it has cached of the tree."""
    return {"settings_id": secrets.token_hex(6)}


def _calls(content: PostingContent) -> Iterator[_Call]:
    if content.rolls_to:
        # Under the new date it means nothing yet, so that date begins with all of it.
        ahead = Moves()
        for day_total in content.opening_turnover:
            ahead.add_turnover(content.users[day_total.user_id][1], day_total)
        yield from (Change(moves=some, review_later=True) for some in ahead.in_calls())
        day = settings_format.day_fields(content.rolls_to, content.opening_rates)
        yield Change(head={**day, "orders_dated": "", **new_settings_id()})
    for part in content.parts:
        if part.orders:
            yield part
        else:
            # Until all of a roll has left, a pool's values mean nothing to an alert.
            calls = _moves_of(part, content).in_calls()
            yield from (Change(moves=some, review_later=bool(content.rolls_to)) for some in calls)
    if content.rolls_to:
        yield Change(head={"swept": ""})


def _moves_of(part: Part, content: PostingContent) -> Moves:
    moves = Moves()
    for total in part.totals:
        moves.add_fills(content.users[total.user_id][1], total)
    for day_total in part.turnover:
        moves.add_turnover(content.users[day_total.user_id][1], day_total)
    return moves


def _free_orders(
    posting: Posting,
    part: Part,
    step: Step,
    generation: str | None,
    unknown_before: dict[int, list[str]],
    seen: Mapping[Key, Order],
) -> dict[int, list[str]]:
    fills = part.orders
    paths = {fill.user_id: posting.content.users[fill.user_id][1] for fill in fills}
    keys = [(fill.user_id, fill.order_id) for fill in fills]
    for attempt in range(_ATTEMPTS):
        with suppress(functions.Stale):  # A gateway changed one of these orders meanwhile.
            found = OrderRecords(posting.tree, generation).presume(keys, {} if attempt else seen).load(keys)
            alerts, unknown = order_fills.count_fills(found, fills, posting.seq)
            unknown = {
                user: unknown_before.get(user, []) + unknown.get(user, [])
                for user in {*unknown_before, *unknown}
            }
            freed = found.add_to(_moves_of(part, posting.content), paths).whole()
            _send(
                posting, Change(moves=freed, orders=found.writes(), lines=alerts), step, generation, unknown
            )
            return unknown
    raise functions.Stale(posting.tree)


def _send(
    posting: Posting, change: Change, step: Step, generation: str | None, unknown: dict[int, list[str]]
) -> None:
    if step.is_last:
        # One for each user, however many fills a list holds.
        users = posting.content.users
        change.lines += [
            order_fills.unknown_orders_alert(users[u][0], ids[0], len(ids)) for u, ids in unknown.items()
        ]
        change.lines += posting.content.alerts
    change.step, change.generation = step, generation
    functions.change(posting.tree, change)
