"""Loading a rate file into the reference table, for the command and the upload page."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from django.db import transaction
from django.utils import timezone

from common import events
from common.amounts import parse_number, plain
from common.tables import ReadOptions, Source
from common.tables.source import printable_name
from rates import files, table


@dataclass(frozen=True)
class Loaded:
    file: files.RateFile
    before: dict[str, Decimal]
    update: table.RateUpdate
    dry_run: bool

    @property
    def moves(self) -> list[list[str]]:
        """Each currency with its old rate, its new one and the change. For an update that is not ignored."""
        rows = []
        for code, given in self.file.rates.items():
            old, new = self.before.get(code), parse_number(given)
            rows.append(
                [code, plain(old) if old else "none", plain(new), f"{new / old - 1:+.2%}" if old else ""]
            )
        return rows

    @property
    def notes(self) -> list[str]:
        age = timezone.now().date() - (self.file.published or date.max)
        old = [f"These rates are {age.days:,} days old, and count as confirmed now."] * (age > table.OLD_AGE)
        return [self.file.reading, *self.file.notes, *old]

    @property
    def summary(self) -> str:
        count = len(self.file.rates)
        rates = f"{count} rate{'' if count == 1 else 's'}"
        if self.file.published:
            rates += f" of {self.file.published}"
        if self.update.approval:
            return (
                f"{rates} would wait for a second person"
                if self.dry_run
                else f"{rates} not set yet: request {self.update.approval} waits for a second person"
            )
        if self.dry_run:
            return f"{rates} would be {self.update.outcome}"
        return f"{rates} {self.update.outcome}, version {self.update.version}"


def load(
    source: Source,
    *,
    name: str,
    actor: str,
    on: date | None = None,
    options: ReadOptions | None = None,
    stated: files.Stated | None = None,
    force: bool = False,
    reason: str = "",
    dry_run: bool = False,
) -> Loaded:
    """A file that cannot be read is refused. One whose rates break a rule has an `ignored` update."""
    before = table.current_rates()
    file = files.read_rates(source, before, on=on, options=options, stated=stated)
    with events.changing():
        origin = f"file {printable_name(name)}"
        update = table.update(file.rates, actor=actor, source=origin, force=force, reason=reason)
        transaction.set_rollback(dry_run)
    return Loaded(file, before, update, dry_run)
