"""Applies a posting to its tree: once, however often and by however many processes it is tried.

It is cut into numbered calls, the same every time, and the tree takes each number once.
"""

import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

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
# For each user, the orders that new fills name and that are not known.
_Unknown = dict[int, list[str]]
_Prepared = tuple[Change, _Unknown]


def apply(posting: Posting, generation: str | None = None, seen: Mapping[Key, Order] | None = None) -> None:
    """Without a generation the tree must be open. With one, the caller holds the lock of recovery."""
    if posting.content.needs_rebuild:
        raise functions.Behind(posting.tree)
    calls, seen = list(_calls(posting.content)) or [Change()], seen or {}
    unknown: _Unknown = {}
    ahead: dict[int, _Prepared | None] = {}

    def prepare(part: int) -> None:
        """While Redis takes the part before. If that changes one of its orders, it is prepared again."""
        if seen and part < len(calls) and part not in ahead:
            with suppress(functions.Stale):
                ahead[part] = _prepared(posting, calls[part], generation, seen)

    for part, call in enumerate(calls):
        step = Step(posting.seq, posting.after, part, is_last=part == len(calls) - 1)
        for attempt in range(_ATTEMPTS):
            with suppress(functions.Stale):  # A gateway changed one of these orders meanwhile.
                change, more = ahead.pop(part, None) or _prepared(
                    posting, call, generation, {} if attempt else seen
                )
                so_far = unknown | {user: unknown.get(user, []) + ids for user, ids in more.items()}
                change.lines += _last_lines(posting.content, so_far) if step.is_last else []
                change.step, change.generation = step, generation
                functions.change(posting.tree, change, partial(prepare, part + 1))
                unknown = so_far
                break
        else:
            raise functions.Stale(posting.tree)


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


def _prepared(posting: Posting, call: _Call, generation: str | None, seen: Mapping[Key, Order]) -> _Prepared:
    if isinstance(call, Change):
        return call, {}
    fills = call.orders
    paths = {fill.user_id: posting.content.users[fill.user_id][1] for fill in fills}
    keys = [(fill.user_id, fill.order_id) for fill in fills]
    found = OrderRecords(posting.tree, generation).presume(keys, seen).load(keys)
    alerts, unknown = order_fills.count_fills(found, fills, posting.seq)
    freed = found.add_to(_moves_of(call, posting.content), paths).whole()
    return Change(moves=freed, orders=found.writes(), lines=alerts), unknown


def _last_lines(content: PostingContent, unknown: _Unknown) -> list[str]:
    """One alert for each user, however many fills a list holds."""
    names = {user: content.users[user][0] for user in unknown}
    return [
        *(order_fills.unknown_orders_alert(names[user], ids[0], len(ids)) for user, ids in unknown.items()),
        *content.alerts,
    ]
