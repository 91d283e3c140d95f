from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from django.db import transaction

from common import commands, events
from common.errors import Refused
from common.models import Event
from positions.models import Mode
from positions.pools import change_log, change_plan, change_report
from reflector_site.settings_files import settings_file


class Command(commands.Command):
    help = "Apply or export pools, limits, currencies and holidays."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        apply = actions.add_parser("apply", help="create or replace what a file lists, all or nothing")
        apply.add_argument("file", type=Path, metavar="FILE")
        apply.add_argument(
            "--overwrite", action="store_true", help="also undo rates and stops that are newer than an export"
        )
        apply.add_argument(
            "--dry-run", action="store_true", help="show what would change, and change nothing"
        )
        actions.add_parser("export", help="print all settings")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "apply":
            self.apply(options["file"], options["overwrite"], options["dry_run"])
        else:
            self.stdout.write(settings_file.render(settings_file.export()).decode())

    def apply(self, path: Path, overwrite: bool, dry_run: bool) -> None:
        notes: list[str] = []
        try:
            document = settings_file.parse(commands.read_file(path, settings_file.MAX_BYTES))
            with events.changing():
                names, seq = [pool.name for pool in change_plan.as_spelt(document.pools)], events.last_seq()
                before = change_report.definitions(names)
                applied = settings_file.apply(
                    document, actor=self.actor, overwrite=overwrite, note=notes.append
                )
                report = change_report.since(before, applied.changed, applied.waiting)
                others = Event.objects.filter(seq__gt=seq, revision__isnull=False).exclude(
                    kind=change_log.CHANGED
                )
                of_others = list(others.order_by("seq").values_list("summary", flat=True))
                transaction.set_rollback(dry_run)
        except Refused as refused:
            raise Refused(f"{path}: {refused}") from None
        counts = f"{len(applied.changed)} of {len(document.pools)} pool(s)"
        if dry_run:
            self.stdout.write(f"Dry run of {path}: {counts} would be created or changed.")
            notes += [*of_others, *report.in_words()]
        else:
            self.stdout.write(f"Applied {path}: {counts} created or changed.")
            notes += [*_lifted(report), *([applied.waiting.notice] if applied.waiting else [])]
        for note in notes:
            self.note(note)


def _lifted(report: change_report.Report) -> Iterator[str]:
    """A listed pool is replaced, so whatever its entry leaves out is gone."""
    for line in report.lines:
        if line.removes_limit:
            yield f"{line}."
        elif line.setting == "mode" and line.old != Mode.NORMAL:
            yield f"{line.pool} was {line.old} and is now {line.new}."
