"""Importing a file of fills, all or nothing, for the command and the upload page."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from functools import partial

from django.db import transaction
from django.db.models import Q

from common import events
from common.amounts import EXACT, ZERO
from common.errors import Unavailable
from common.models import Event
from common.postgres import statements, timeouts
from common.tables import ReadOptions, Source
from common.tables.source import printable_name
from imports.detect_format import open_fills
from imports.fill_file import FillFile
from imports.options import FillOptions
from imports.preview import Preview
from imports.staging import staged_sums, staging_table
from imports.staging.bulk_load import BulkLoad, ConcurrentChange, Progress, Rights
from positions import calendar, outbox
from positions.approvals import fill_requests
from positions.fills import booking_transaction, fill_context, fill_events
from positions.models import Fill, Import
from positions.models.fills import counts_on
from positions.rules.fills import fill_terms as rules
from positions.rules.fills.totals import Total, to_rows

MAX_BYTES = 1024 * 2**20
SAMPLE_SIZE = 20

# A file with bad rows is still tried against the stored fills, to list its conflicts in the same
# run. Beyond this size that is not worth the wait.
_MAX_TRIED_WITH_FAULTS = 10_000
_ATTEMPTS = 3


@dataclass(frozen=True)
class Imported:
    new: int
    known: int
    expired: int  # of the new
    corrections: int  # of the new
    busts: int
    notes: list[str]
    waiting: int = 0  # for a second person
    completed: int = 0  # of the known: the file added their order or their date
    preview: Preview | None = None  # of a dry run

    @property
    def summary(self) -> str:
        counts = f"{self.new:,} new, {self.known:,} known, {self.expired:,} expired"
        amended = {
            "corrected": self.corrections,
            "busted": self.busts,
            "completed": self.completed,
            "waiting for a second person": self.waiting,
        }
        return counts + "".join(f", {count:,} {word}" for word, count in amended.items() if count)


def import_fills(
    source: Source,
    *,
    name: str,
    actor: str,
    user: str = "",
    options: ReadOptions | None = None,
    fill_options: FillOptions | None = None,
    rights: Rights | None = None,
    dry_run: bool = False,
    progress: Progress = lambda line, line_count: None,
) -> Imported:
    """A dry run does all the same and rolls back, so it finds whatever the real run would."""
    rights = rights or Rights()
    known = fill_context.load(scope=rights.scope)
    if user:
        rules.owner(user, None, known)
    file = open_fills(source, name, user, options or ReadOptions(), fill_options or FillOptions())
    load = BulkLoad(file, known, rights)
    with timeouts.long_timeouts(), transaction.atomic():
        load.stage(progress)
        if load.staged > _MAX_TRIED_WITH_FAULTS:
            load.faults.require_none()
        for _ in range(_ATTEMPTS):
            with suppress(ConcurrentChange), transaction.atomic():
                imported = _store(load, file, printable_name(name), actor, rights.scope, dry_run)
                break
        else:
            raise Unavailable("other changes kept touching the fills of this file; nothing was stored")
        transaction.set_rollback(dry_run)
    return imported


def _store(load: BulkLoad, file: FillFile, name: str, actor: str, scope: str, dry_run: bool) -> Imported:
    """All the long work comes before the turn of the trees, which it then holds for a moment."""
    record, since, today = Import.objects.create(), events.settled_seq(), calendar.today()
    number, owners = -record.pk, load.owners
    load.store(number, today)
    load.faults.require_none()
    staging_table.drop()
    imported = _outcome(load, file, number, today)
    if dry_run:
        return replace(
            imported,
            preview=_preview(load, file, number, staged_sums.sums(number, today, load.completed_sums).totals),
        )
    trees = {owner.path[0] for owner in owners.values()}
    if not (load.new or load.busts or load.completed):
        record.delete()
        # Its first try may have been stored without coming into force.
        transaction.on_commit(partial(outbox.bring_into_force, outbox.ends(trees)))
        return _with_request(imported, load, name, actor, scope)
    moved = staged_sums.sums(number, today, load.completed_sums)
    contents = staged_sums.contents(
        number, today, moved, load.order_fills.values(), owners, has_orders=load.names_orders
    )
    touched, checked = _touched_users(number) | load.completed.keys(), events.settled_seq()
    pool = owners[min(touched)].name if len(touched) == 1 else ""
    if staging_table.clashes(number, since):
        raise ConcurrentChange

    statements.run(outbox.lock_trees(trees))
    load.require_unchanged(fill_context.load(scope=scope))
    if calendar.today() != today or staging_table.clashes(number, checked):
        raise ConcurrentChange
    summary, rows = f"Imported {name}: {imported.summary}", to_rows(moved.totals)
    event = events.append(
        Event(kind=outbox.FILLS_CHANGED, summary=summary, actor=actor, pool=pool, data={"updates": rows})
    )
    each = fill_events.by_user(rows, touched) if not pool else {}
    events.record_parts(
        event, [events.Part(owners[user].name, "Imported fills", {"updates": each[user]}) for user in each]
    )
    Import.objects.filter(pk=record.pk).update(seq=event.seq)
    new = outbox.append(contents, event.seq)
    names = {owner.id: owner.name for owner in owners.values()}
    booking_transaction.raise_duplicate_alerts(
        list(load.possible_duplicates.values()), names, load.duplicate_counts
    )
    transaction.on_commit(partial(outbox.bring_into_force, dict.fromkeys(trees, event.seq), new))
    return _with_request(imported, load, name, actor, scope)


def _with_request(imported: Imported, load: BulkLoad, name: str, actor: str, scope: str) -> Imported:
    """The file's trades are facts, so only its adjustments wait."""
    if not load.held:
        return imported
    request = fill_requests.ask(load.held, actor=actor, reason=f"From the file {name}", scope=scope)
    return replace(imported, notes=[*imported.notes, request.notice])


def _touched_users(number: int) -> set[int]:
    """An event's pool decides which customer is shown it."""
    touched = Fill.objects.filter(Q(booked_seq=number) | Q(voided_seq=number))
    return set(touched.values_list("user", flat=True).distinct())


def _outcome(load: BulkLoad, file: FillFile, number: int, today: date) -> Imported:
    notes = [f"Read as {file.layout}.", *file.notes, *load.notes]
    expired = Fill.objects.filter(booked_seq=number).exclude(counts_on(today)).count()
    if expired:
        notes = [*notes, f"Expired fills are kept, but do not count on the business date {today}."]
    if doubtful := load.duplicate_counts.total():
        notes = [*notes, f"{doubtful:,} new fill(s) may be booked already, under another venue or date."]
    if not load.staged:
        notes = [*notes, "The file holds no fills."]
    known = load.fills - load.new - sum(isinstance(one.report, rules.NewFill) for one in load.held)
    return Imported(
        load.new, known, expired, load.corrections, load.busts, notes, len(load.held), load.completed.total()
    )


def _preview(load: BulkLoad, file: FillFile, number: int, moved: list[Total]) -> Preview:
    owners = load.owners
    changes: dict[tuple[str, str], Decimal] = {}
    for total in (total for total in moved if total.counts):
        key = owners[total.user_id].name, total.currency
        changes[key] = EXACT.add(changes.get(key, ZERO), EXACT.subtract(total.bought, total.sold))
    sample = Fill.objects.filter(booked_seq=number).select_related("user").order_by("pk")[:SAMPLE_SIZE]
    return Preview(file.roles, load.sentences, list(sample), dict(sorted(changes.items())))
