"""Importing a file of fills, all or nothing, for the command and the upload page."""

from dataclasses import dataclass, replace
from decimal import Decimal

from django.db import transaction

from common import events
from common.amounts import EXACT, ZERO
from common.models import Event
from common.tables import NoHeader, ReadOptions, Source, read_table
from common.tables.source import printable_name
from common.tables.text import Text
from common.tables.workbook import is_workbook
from positions import calendar
from positions.fills import booking, context
from positions.fills.totals import Total
from positions.imports import staging
from positions.imports.fix_log import FixLog
from positions.imports.fix_messages import holds_message
from positions.imports.loading import Load, Progress, Rights
from positions.imports.reports import FillFile
from positions.imports.tables import COLUMNS, FillTable
from positions.models import Credential, Fill
from positions.models.fills import counts_on
from positions.rules import fills as rules
from rates import table

MAX_BYTES = 1024 * 2**20
SAMPLE_SIZE = 20

# A file with bad rows is still tried against the stored fills, to list its conflicts in the same
# run. Beyond this size that is not worth holding up every other change.
_MAX_TRIED_WITH_FAULTS = 10_000


@dataclass(frozen=True)
class Preview:
    sample: list[Fill]  # the first new fills, as they were read
    changes: dict[tuple[str, str], Decimal]  # user and currency -> the move of today's net position


@dataclass(frozen=True)
class Imported:
    new: int
    known: int
    expired: int  # of the new
    corrections: int  # of the new
    busts: int
    notes: list[str]
    preview: Preview | None = None  # of a dry run that would change something

    @property
    def summary(self) -> str:
        counts = f"{self.new:,} new, {self.known:,} known, {self.expired:,} expired"
        amended = {"corrected": self.corrections, "busted": self.busts}
        return counts + "".join(f", {count:,} {word}" for word, count in amended.items() if count)


def import_fills(
    source: Source,
    *,
    name: str,
    actor: str,
    user: str = "",
    options: ReadOptions | None = None,
    rights: Rights | None = None,
    dry_run: bool = False,
    progress: Progress = lambda line, line_count: None,
) -> Imported:
    """A dry run does all the same and rolls back, so it finds whatever the real run would."""
    rights = rights or Rights()
    known = context.load(within=rights.within)
    if user:
        rules.owner(user, None, known)
    file = _open(source, user, options or ReadOptions())
    load = Load(file, known, rights)
    with transaction.atomic():
        load.stage(progress)
        if load.staged > _MAX_TRIED_WITH_FAULTS:
            load.faults.require_none()
        with events.changing():
            seq = events.last_seq() + 1
            load.store(seq, context.load(within=rights.within))
            load.faults.require_none()
            imported = _outcome(load, file.notes, seq)
            if load.new or load.busts:
                summary = f"Imported {printable_name(name)}: {imported.summary}"
                booking.record_changes(seq, summary, actor=actor)
                if dry_run:
                    imported = replace(imported, preview=_preview(seq, known))
        staging.drop()
        transaction.set_rollback(dry_run)
    return imported


def _open(source: Source, user: str, options: ReadOptions) -> FillFile:
    decimals = table.current_decimals()
    if is_workbook(source):
        return FillTable(read_table(source, COLUMNS, options), user, decimals)
    text = Text(source, options.encoding)
    try:
        return FillTable(read_table(text, COLUMNS, options), user, decimals)
    except NoHeader:
        if not any(map(holds_message, text.lines())):
            raise
    return FixLog(text, user, decimals, Credential.objects.values_list("id", "venue", "comp_id"))


def _outcome(load: Load, notes: list[str], seq: int) -> Imported:
    today = calendar.today()
    expired = Fill.objects.filter(booked_seq=seq).exclude(counts_on(today)).count()
    if expired:
        notes = [*notes, f"Expired fills are kept, but do not count on the business date {today}."]
    if not load.staged:
        notes = [*notes, "The file holds no fills."]
    return Imported(load.new, load.fills - load.new, expired, load.corrections, load.busts, notes)


def _preview(seq: int, known: rules.Context) -> Preview:
    names = {user.id: user.name for user in known.by_name.values()}
    changes: dict[tuple[str, str], Decimal] = {}
    for total in map(Total.from_row, Event.objects.get(seq=seq).data["updates"]):
        key = names[total.user_id], total.currency
        changes[key] = EXACT.add(changes.get(key, ZERO), EXACT.subtract(total.bought, total.sold))
    sample = Fill.objects.filter(booked_seq=seq).select_related("user").order_by("pk")[:SAMPLE_SIZE]
    return Preview(list(sample), dict(sorted(changes.items())))
