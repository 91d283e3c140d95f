"""One transaction for several requests to book fills: a fixed number of statements, and an event for each."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import msgspec
from django.db import transaction
from django.utils import timezone

from common import alerts, events
from common.access import NO_KEY
from common.errors import NotInForce, Refused, Unauthenticated, Unavailable
from common.postgres import statements, timeouts
from positions import outbox
from positions.fills import fill_context, fill_events, fill_rows
from positions.fills.fill_context import BookingSettings, UserLocation
from positions.rules.fills import postings
from positions.rules.fills.fill_book import Bust, Entered, FillBook, NamedOrders, Outcome, Report, Rights
from positions.rules.fills.fill_record import FillRecord, Step
from positions.rules.fills.fill_terms import FillContext
from positions.rules.fills.postings import Posting, PostingContent
from rates.fat_finger import RESERVE

# Once it has its turn, only an import that holds the very same fill can keep it waiting.
_WAIT_BRIEFLY = statements.Prepared("wait_briefly", "text", "SELECT set_config('lock_timeout', $1, true)")


class UserMoved(Unavailable):
    def __init__(self) -> None:
        super().__init__("a user was changed while its fill was booked")


class Sender(NamedTuple):
    actor: str
    reason: str
    key: str = ""  # the digest of its key, if that is to be checked
    on_commit: Callable[[], object] | None = None  # called once its fills are durable, before they count


@dataclass(frozen=True, eq=False)
class Request:
    reports: Sequence[Report]
    rights: Rights
    sender: Sender
    places: dict[str | int, UserLocation]
    orders: NamedOrders

    @property
    def trees(self) -> frozenset[int]:
        return frozenset(place.tree for place in self.places.values())


def commit(requests: Sequence[Request]) -> list[list[Outcome] | Exception]:
    """Returns each request's outcomes, or its own refusal. What is raised concerns them all."""
    refused: dict[Request, Exception] = {}
    try:
        with timeouts.replying_within(timeouts.BRIEF_SECONDS), transaction.atomic():
            settings, stored = _lock_and_read(requests)
            book, entered, refused = _enter(requests, settings, stored)
            for request in entered:
                if request.sender.on_commit:
                    transaction.on_commit(request.sender.on_commit)
            if book.confirmed:
                fill_rows.store_confirmations(book)
            new = _write({request: one for request, one in entered.items() if one.touched}, book, settings)
            # A fill that was seen before is no more in force than its first try has made it.
            if entered:
                ends = dict(settings.tree_ends) | {posting.tree: posting.seq for posting in new}
                seen = {key: order for request in requests for key, order in request.orders.found.items()}
                transaction.on_commit(partial(outbox.bring_into_force, ends, new, seen))
    except NotInForce as error:
        return [refused.get(request, error) for request in requests]
    return [refused.get(request) or entered[request].outcomes for request in requests]


def is_held_by_import(error: Exception) -> bool:
    """Whether the wait was for a row, and not for the turn."""
    cause: Any = error.__cause__
    return getattr(cause, "sqlstate", "") == "55P03" and "positions_fill" in (cause.diag.context or "")


def _lock_and_read(requests: Sequence[Request]) -> tuple[BookingSettings, list[FillRecord]]:
    trees = frozenset[int]().union(*(request.trees for request in requests))
    users, currencies, reports = set(), {RESERVE}, []
    for request in requests:
        users |= {place.user_id for place in request.places.values()}
        for report in request.reports:
            if place := request.places.get(fill_context.place_key(report)):
                reports.append((place.user_id, report))
            if not isinstance(report, Bust):
                currencies.update((report.buy_ccy, report.sell_ccy))
    scopes = {request.rights.scope for request in requests}
    keys = {request.sender.key for request in requests}
    *_, settings, stored = statements.run(
        outbox.lock_trees(trees),
        statements.Call(_WAIT_BRIEFLY, ["500ms"]),
        fill_context.reading(users, trees, scopes, currencies, keys),
        fill_rows.reading(reports),
    )
    return fill_context.decode(settings), fill_rows.with_families(fill_rows.entries(stored))


def _enter(
    requests: Sequence[Request], settings: BookingSettings, stored: list[FillRecord]
) -> tuple[FillBook, dict[Request, Entered], dict[Request, Exception]]:
    """A request is booked whole or not at all, so after a refusal the others are entered afresh."""
    refused: dict[Request, Exception] = {}
    while True:
        book, entered = FillBook(stored, settings.today), {}
        try:
            for request in (request for request in requests if request not in refused):
                book.orders = request.orders
                entered[request] = book.enter(request.reports, _context_of(request, settings), request.rights)
        except (Refused, UserMoved) as error:
            refused[request] = error
        else:
            return book, entered, refused


def _context_of(request: Request, settings: BookingSettings) -> FillContext:
    if request.sender.key and request.sender.key not in settings.valid_keys:
        raise Unauthenticated(NO_KEY)
    known = settings.seen_from(request.rights.scope)
    if fill_context.have_moved(request.places, known):
        raise UserMoved
    return known


def _write(changing: dict[Request, Entered], book: FillBook, settings: BookingSettings) -> list[Posting]:
    if not changing:
        return []
    users = {user_id: (name, path) for user_id, name, _, path, *_ in settings.users}
    contents, after = _contents(changing.values(), users, settings.today), dict(settings.tree_ends)
    logged = fill_events.of_requests(
        [
            (request.sender.actor, request.sender.reason, request.reports, one)
            for request, one in changing.items()
        ],
        {user_id: name for user_id, (name, _) in users.items()},
        settings.today,
    )
    posted = [
        {"tree": tree, "after": after[tree], "content": msgspec.Raw(msgspec.json.encode(content))}
        for tree, content in contents.items()
    ]
    raise_duplicate_alerts(book.possible_duplicates, {user_id: name for user_id, (name, _) in users.items()})
    writing = fill_rows.writing(book, f"common_event_numbers({len(logged)})", logged, posted, timezone.now())
    numbers, _ = fill_rows.written(*statements.run(writing, is_last=True))
    for seq, event in zip(numbers, logged[: len(changing)], strict=False):
        transaction.on_commit(
            partial(events.announce, seq, event["kind"], event["summary"], event["actor"], event["pool"])
        )
    return [Posting(tree, numbers[-1], after[tree], content) for tree, content in contents.items()]


def _contents(
    changing: Iterable[Entered], users: dict[int, tuple[str, tuple[int, ...]]], today: date
) -> dict[int, PostingContent]:
    contents: dict[int, PostingContent] = defaultdict(PostingContent)
    steps: dict[int, list[Step]] = defaultdict(list)
    for entered in changing:
        for user_id in {fill.user_id for fill in entered.touched}:
            contents[users[user_id][1][0]].users[user_id] = users[user_id]
        for step in entered.steps:
            steps[users[step[0][0].user_id][1][0]].append(step)
    for tree, content in contents.items():
        content.parts = postings.parts_of(steps[tree], today)
    return contents


def raise_duplicate_alerts(
    pairs: Sequence[tuple[FillRecord, FillRecord]],
    names: dict[int, str],
    counts: dict[int, int] | None = None,
) -> None:
    """One for each user. `counts` are for a caller that has kept only an example of each."""
    by_user = defaultdict(list)
    for pair in pairs:
        by_user[pair[0].user_id].append(pair)
    for user_id, ((new, earlier), *others) in by_user.items():
        more = counts[user_id] - 1 if counts else len(others)
        one, other = (f"{fill.trade_date} at {fill.venue_name or 'no venue'}" for fill in (new, earlier))
        message = f"{names[user_id]}: fill {new.exec_id} of {one} is booked, and may be that of {other} again"
        alerts.raise_alert(
            "POSSIBLE_DUPLICATE",
            message + (f"; so may {more:,} more" if more else ""),
            pool=names[user_id],
            subject=new.exec_id,
        )
