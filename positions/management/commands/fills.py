from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from common import commands
from common.tables import add_read_options, file_source, read_options
from positions.imports import importing

_CLEAR_LINE = "\r\x1b[K"


class Command(commands.Command):
    help = "Import fills from a file."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        load = actions.add_parser("import", help="book a table, a blotter or a FIX log, all or nothing")
        load.add_argument("file", type=Path, metavar="FILE")
        load.add_argument("--user", default="", metavar="NAME", help="whose fills they are")
        load.add_argument("--dry-run", action="store_true", help="check the file and change nothing")
        add_read_options(load)

    def handle(self, *args: Any, file: Path, user: str, dry_run: bool, **options: Any) -> None:
        try:
            imported = importing.import_fills(
                file_source(file, importing.MAX_BYTES),
                name=file.name,
                actor=self.actor,
                user=user,
                options=read_options(options),
                dry_run=dry_run,
                progress=self.show_progress,
            )
        finally:
            self.show_status("")
        for note in imported.notes:
            self.note(note)
        if dry_run:
            self.note("Dry run: nothing was stored.")
        self.stdout.write(imported.summary)

    def show_progress(self, line: int, line_count: int) -> None:
        if line == line_count:
            self.show_status("Storing...")
        else:
            self.show_status(f"Reading line {line:,}" + (f" of {line_count:,}" if line < line_count else ""))

    def show_status(self, text: str) -> None:
        if self.stderr.isatty():
            self.stderr.write(_CLEAR_LINE + text, style_func=str, ending="")
            self.stderr.flush()
