"""Importing a file of fills, all or nothing, for the command and the upload page."""

import hashlib
import secrets
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from common import events
from common.errors import Unavailable
from common.models import Event
from common.postgres import statements, timeouts
from common.tables import ReadOptions, Source
from common.tables.source import open_bytes, printable_name
from imports.detect_format import open_fills
from imports.fill_file import FillFile
from imports.options import FillOptions
from imports.preview import Preview, net_changes
from imports.staging import staged_sums, staging_table
from imports.staging.bulk_load import BulkLoad, ConcurrentChange, Progress, Rights
from positions import calendar, outbox
from positions.approvals import fill_requests
from positions.fills import booking_transaction, fill_context
from positions.models import Confirmation, Fill, Import
from positions.models.fills import counts_on
from positions.rules.fills import fill_terms as rules
from positions.rules.fills.totals import Total

MAX_BYTES = 1024 * 2**20
SAMPLE_SIZE = 20
EMPTY = "The file holds no fills."

# A file with bad rows is still tried against the stored fills, to list its conflicts in the same
# run. Beyond this size that is not worth the wait.
_MAX_TRIED_WITH_FAULTS = 10_000
_ATTEMPTS = 3
_NUMBER_OF_A_DRY_RUN = 2**62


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
    rights = rights or Rights()
    known = fill_context.load(scope=rights.scope)
    if user:
        rules.owner(user, None, known)
    file = open_fills(source, name, user, options or ReadOptions(), fill_options or FillOptions())
    record = new_record(source, name, user, actor)
    return book_file(file, record, known, rights, dry_run=dry_run, progress=progress)


def new_record(source: Source, name: str, user: str, actor: str) -> Import:
    with open_bytes(source) as data:
        digest = hashlib.file_digest(data, lambda: hashlib.sha256(user.encode() + b"\0"))  # type: ignore[arg-type]
    return Import(digest=digest.hexdigest()[:32], name=printable_name(name), actor=actor)


def book_file(
    file: FillFile,
    record: Import,
    known: rules.FillContext,
    rights: Rights,
    *,
    reason: str = "",
    dry_run: bool = False,
    progress: Progress = lambda line, line_count: None,
) -> Imported:
    """A dry run does all the same and rolls back, so it finds whatever the real run would."""
    load = BulkLoad(file, known, rights, record.digest)
    with timeouts.long_timeouts(), transaction.atomic():
        load.stage(progress)
        if load.staged > _MAX_TRIED_WITH_FAULTS:
            load.faults.require_none()
        for _ in range(_ATTEMPTS):
            with suppress(ConcurrentChange), transaction.atomic():
                imported = _store(load, file, copy(record), reason, rights.scope, dry_run)
                break
        else:
            raise Unavailable("other changes kept touching the fills of this file; nothing was stored")
        transaction.set_rollback(dry_run)
    return imported


def _store(
    load: BulkLoad, file: FillFile, record: Import, reason: str, scope: str, dry_run: bool
) -> Imported:
    """All the long work comes before the turn of the trees, which it then holds for a moment."""
    # Only a real run takes a number, so that those in the list have no gaps to wonder at.
    record.pk = _NUMBER_OF_A_DRY_RUN - secrets.randbits(40) if dry_run else None
    record.save(force_insert=True)
    since, today, number, owners = events.settled_seq(), calendar.today(), -record.pk, load.owners
    confirmations = Confirmation.objects.filter(digest=record.digest)
    confirmed_before = confirmations.count()
    load.store(number, today)
    load.faults.require_none()
    staging_table.drop()
    imported = _outcome(load, file, number, today)
    moved = staged_sums.sums(number, today, load.completed_sums)
    if dry_run:
        return replace(imported, preview=_preview(load, file, number, moved.totals))
    if load.held:
        # The file's trades are facts, so only its adjustments wait.
        why = reason or f"From the file {record.name}"
        request = fill_requests.ask(load.held, actor=record.actor, reason=why, scope=scope)
        imported = replace(imported, notes=[*imported.notes, request.notice])
        record.approval = None if Import.objects.filter(approval=request.pk).exists() else request.pk
    trees = {owner.path[0] for owner in owners.values()}
    is_news = load.new or load.busts or load.completed or record.approval
    if not (is_news or confirmations.count() > confirmed_before):
        record.delete()
        # Its first try may have been stored without coming into force.
        transaction.on_commit(partial(outbox.bring_into_force, outbox.ends(trees)))
        return imported
    contents = staged_sums.contents(
        number, today, moved, load.order_fills.values(), owners, has_orders=load.names_orders
    )
    touched, checked = _touched_users(number) | load.completed.keys(), events.settled_seq()
    if staging_table.clashes(number, since):
        raise ConcurrentChange

    statements.run(outbox.lock_trees(trees))
    load.require_unchanged(fill_context.load(scope=scope))
    # An undo may have taken away what this file has found to be known.
    is_overtaken = (
        staging_table.clashes(number, checked) or Import.objects.filter(undone_seq__gt=since).exists()
    )
    if is_overtaken or calendar.today() != today:
        raise ConcurrentChange
    record.summary, record.users, record.at = imported.summary, sorted(owners), timezone.now()
    event = Event(summary=f"Imported {record.name}: {imported.summary}", actor=record.actor, reason=reason)
    names = {user: owners[user].name for user in touched}
    staged_sums.log(record, event, "Imported fills", moved, contents, names)
    booking_transaction.raise_duplicate_alerts(
        list(load.possible_duplicates.values()), names, load.duplicate_counts
    )
    return replace(imported, notes=[*imported.notes, f"This is {record}."])


def _touched_users(number: int) -> set[int]:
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
        notes = [*notes, EMPTY]
    known = load.fills - load.new - sum(isinstance(one.report, rules.NewFill) for one in load.held)
    return Imported(
        load.new, known, expired, load.corrections, load.busts, notes, len(load.held), load.completed.total()
    )


def _preview(load: BulkLoad, file: FillFile, number: int, moved: list[Total]) -> Preview:
    sample = Fill.objects.filter(booked_seq=number).select_related("user").order_by("pk")[:SAMPLE_SIZE]
    return Preview(file.roles, load.sentences, list(sample), net_changes(moved, load.owners))
