from argparse import ArgumentParser
from functools import partial
from pathlib import Path
from typing import Any

from common import commands, documents
from common.amounts import parse_amount, with_commas
from common.tables import add_read_options, file_source, read_options
from common.tables.options import add_ignore_option, usage
from imports import fill_import
from imports.comparison import report
from imports.comparison.compare import compare_fills
from imports.options import SHARED_IDS, FillOptions
from imports.preview import Preview
from imports.times import parse_zone
from imports.undo import undo_import

_LATEST = 50


class Command(commands.Command):
    help = "Import fills from a file, compare one with the book, or take an import back."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        load = actions.add_parser("import", help="book a table, a venue's export or a FIX log, or nothing")
        load.add_argument(
            "--dry-run", action="store_true", help="show what is understood, and change nothing"
        )
        _add_file_options(load)
        compare = actions.add_parser(
            "compare", help="list where such a file and the book disagree; exits with 1 if so"
        )
        compare.add_argument(
            "--venue", default="", metavar="NAME", help="our fills at other venues are no break"
        )
        compare.add_argument(
            "--by-terms", action="store_true", help="pair fills with the same terms under other ids"
        )
        compare.add_argument(
            "--output",
            type=usage(documents.output_path),
            metavar="FILE",
            help="write the lists as .xlsx or .html",
        )
        _add_file_options(compare)
        actions.add_parser("imports", help="list the latest imports")
        undo = actions.add_parser("undo", help="take an import back")
        undo.add_argument("name", metavar="IMPORT", help="its number, or `last`")
        undo.add_argument("--reason", default="", metavar="TEXT", help="why; recorded")
        undo.add_argument("--dry-run", action="store_true", help="show what it would do, and change nothing")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "imports":
            self.show_imports()
        elif action == "undo":
            self.undo(**options)
        else:
            self.read_file(action, **options)

    def show_imports(self) -> None:
        for one in undo_import.listed()[:_LATEST]:
            outcome = one.summary + "; undone" * bool(one.undone_seq)
            self.stdout.write(f"{one.pk}  {one.at:%Y-%m-%d %H:%M:%S}  {one.actor}  {one.name}: {outcome}")

    def undo(self, name: str, reason: str, dry_run: bool, **options: Any) -> None:
        undone = undo_import.undo(name, actor=self.actor, reason=reason, dry_run=dry_run)
        self.note(f"Import {undone.record.pk} of {undone.record.name}: {undone.record.summary}.")
        for note in (*undone.notes, *([undone.request.notice] if undone.request else ())):
            self.note(note)
        self.show_preview(Preview([], [], [], undone.changes))
        if dry_run:
            self.note("Dry run: nothing was changed.")
        self.stdout.write(undone.summary)

    def read_file(self, action: str, file: Path, **options: Any) -> None:
        reading: dict[str, Any] = {
            "source": file_source(file, fill_import.MAX_BYTES),
            "name": file.name,
            "user": options["user"],
            "options": read_options(options),
            "fill_options": FillOptions.among(options),
        }
        try:
            if action == "compare":
                self.compare(reading, options["venue"], options["by_terms"], options["output"])
            else:
                self.import_file(reading, options["dry_run"])
        finally:
            self.show_status("")

    def import_file(self, reading: dict[str, Any], dry_run: bool) -> None:
        progress = partial(self.show_progress, "Storing...")
        imported = fill_import.import_fills(**reading, actor=self.actor, dry_run=dry_run, progress=progress)
        self.show_status("")
        for note in imported.notes:
            self.note(note)
        if imported.preview:
            self.show_preview(imported.preview)
            self.note("Dry run: nothing was stored.")
        self.stdout.write(imported.summary)

    def compare(self, reading: dict[str, Any], venue: str, by_terms: bool, output: Path | None) -> None:
        progress = partial(self.show_progress, "Comparing...")
        found = compare_fills(**reading, venue=venue, by_terms=by_terms, progress=progress)
        self.show_status("")
        for note in found.notes:
            self.note(note)
        if output:
            self.save_document(report.document(found), output)
        for section in () if output else report.document(found).sections:
            if rows := [list(map(documents.shown, row)) for row in section.rows]:
                left = [place for place, column in enumerate(section.columns) if not column.is_figure]
                table = commands.columns([[column.heading for column in section.columns], *rows], left)
                self.stdout.write(f"{section.title}. {section.note}\n{table}\n\n")
        self.stdout.write(found.summary)
        if found.breaks:
            raise SystemExit(1)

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

    def show_progress(self, then: str, line: int, line_count: int) -> None:
        if line == line_count:
            self.show_status(then)
        else:
            self.show_status(f"Reading line {line:,}" + (f" of {line_count:,}" if line < line_count else ""))


def _add_file_options(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--user", default="", metavar="NAME", help="whose fills they are")
    parser.add_argument("--fees", action="store_true", help="take fees off the leg they were charged in")
    parser.add_argument("--lot-size", type=usage(parse_amount), metavar="N", help="units in one lot")
    parser.add_argument("--zone", type=usage(parse_zone), help="of times that name none, such as UTC+8")
    parser.add_argument("--any-price", action="store_true", help="take prices far from the reference rates")
    parser.add_argument("--spot-only", action="store_true", help="skip rows of other products")
    parser.add_argument("--shared-ids", choices=SHARED_IDS, default="", help="what rows with one id are")
    add_ignore_option(parser)
    add_read_options(parser)
