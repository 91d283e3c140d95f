from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from common import commands
from common.amounts import parse_amount, with_commas
from common.tables import add_read_options, file_source, read_options
from common.tables.options import usage
from imports import fill_import
from imports.options import SHARED_IDS, FillOptions
from imports.preview import Preview
from imports.times import parse_zone

_CLEAR_LINE = "\r\x1b[K"


class Command(commands.Command):
    help = "Import fills from a file."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        load = actions.add_parser("import", help="book a table, a venue's export or a FIX log, or nothing")
        load.add_argument("file", type=Path, metavar="FILE")
        load.add_argument("--user", default="", metavar="NAME", help="whose fills they are")
        load.add_argument(
            "--dry-run", action="store_true", help="show what is understood, and change nothing"
        )
        load.add_argument("--fees", action="store_true", help="take fees off the leg they were charged in")
        load.add_argument("--lot-size", type=usage(parse_amount), metavar="N", help="units in one lot")
        load.add_argument("--zone", type=usage(parse_zone), help="of times that name none, such as UTC+8")
        load.add_argument("--any-price", action="store_true", help="book prices far from the reference rates")
        load.add_argument("--spot-only", action="store_true", help="skip rows of other products")
        load.add_argument("--shared-ids", choices=SHARED_IDS, default="", help="what rows with one id are")
        load.add_argument(
            "--ignore-column",
            action="append",
            default=[],
            dest="ignored",
            metavar="HEADING",
            help="read the file as if it lacked this column; may be repeated",
        )
        add_read_options(load)

    def handle(self, *args: Any, file: Path, user: str, dry_run: bool, **options: Any) -> None:
        try:
            imported = fill_import.import_fills(
                file_source(file, fill_import.MAX_BYTES),
                name=file.name,
                actor=self.actor,
                user=user,
                options=read_options(options),
                fill_options=FillOptions.among(options),
                dry_run=dry_run,
                progress=self.show_progress,
            )
        finally:
            self.show_status("")
        for note in imported.notes:
            self.note(note)
        if imported.preview:
            self.show_preview(imported.preview)
            self.note("Dry run: nothing was stored.")
        self.stdout.write(imported.summary)

    def show_preview(self, preview: Preview) -> None:
        changes = [[f"{user} {code}", with_commas(move)] for (user, code), move in preview.changes.items()]
        parts = {
            "Columns": [f"{heading}: {role}" for heading, role in preview.roles],
            "The first rows": preview.sentences,
            "Change of today's position": commands.columns(changes).splitlines() if changes else ["none"],
        }
        for title, lines in parts.items():
            if lines:
                self.note("\n  ".join([f"{title}:", *lines]))

    def show_progress(self, line: int, line_count: int) -> None:
        if line == line_count:
            self.show_status("Storing...")
        else:
            self.show_status(f"Reading line {line:,}" + (f" of {line_count:,}" if line < line_count else ""))

    def show_status(self, text: str) -> None:
        if self.stderr.isatty():
            self.stderr.write(_CLEAR_LINE + text, style_func=str, ending="")
            self.stderr.flush()
