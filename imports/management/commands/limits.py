from argparse import ArgumentParser
from io import StringIO
from pathlib import Path
from typing import Any

from common import commands
from common.tables import add_read_options, file_source, read_options
from common.tables.options import add_ignore_option
from imports.limits import limit_import


class Command(commands.Command):
    help = "Load or export limits as a table, with a row for each pool."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        load = actions.add_parser("load", help="change the limits that a table gives, all or nothing")
        load.add_argument("file", type=Path, metavar="FILE")
        load.add_argument("--reason", default="", metavar="TEXT", help="why; recorded")
        load.add_argument("--dry-run", action="store_true", help="show what would change, and change nothing")
        add_ignore_option(load)
        add_read_options(load)
        actions.add_parser("export", help="print the same table, as CSV")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "load":
            self.load(**options)
        else:
            limit_import.export(text := StringIO())
            self.stdout.write(text.getvalue())

    def load(self, file: Path, reason: str, ignored: list[str], dry_run: bool, **options: Any) -> None:
        loaded = limit_import.load(
            file_source(file, limit_import.MAX_BYTES),
            actor=self.actor,
            reason=reason,
            options=read_options(options),
            ignored=ignored,
            dry_run=dry_run,
        )
        for line in (*loaded.report.in_words(), *loaded.notes, *["Dry run: nothing was changed."] * dry_run):
            self.note(line)
        self.stdout.write(loaded.summary)
