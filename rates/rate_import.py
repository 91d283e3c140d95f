"""Loading a rate file into the reference table, for the command and the upload page."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from django.db import transaction

from common import events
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
    force: bool = False,
    reason: str = "",
    dry_run: bool = False,
) -> Loaded:
    """A file that cannot be read is refused. One whose rates break a rule has an `ignored` update."""
    before = table.current_rates()
    file = files.read_rates(source, before, on=on, options=options)
    with events.changing():
        origin = f"file {printable_name(name)}"
        update = table.update(file.rates, actor=actor, source=origin, force=force, reason=reason)
        transaction.set_rollback(dry_run)
    return Loaded(file, before, update, dry_run)
