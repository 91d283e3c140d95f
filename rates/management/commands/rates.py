from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import msgspec

from common import commands
from common.tables import add_read_options, file_source, read_options
from rates import files, rate_import, table


class Command(commands.Command):
    help = "Show or load reference rates."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        show = actions.add_parser("show", help="print the table")
        show.add_argument("--json", action="store_true", help="print the API's body")
        load = actions.add_parser("load", help="update rates from a table, JSON or the ECB's XML")
        load.add_argument("file", type=Path, metavar="FILE")
        load.add_argument("--date", type=commands.iso_date, help="the file's last day on or before this one")
        load.add_argument(
            "--direction", choices=files.DIRECTIONS, default="", help="which way round a table is"
        )
        load.add_argument(
            "--base", type=str.upper, default="", help="the currency that a table prices against"
        )
        load.add_argument("--force", action="store_true", help="allow a move beyond a factor of 2")
        load.add_argument("--reason", default="", metavar="TEXT", help="why; recorded, and needed to force")
        load.add_argument("--dry-run", action="store_true", help="check the file and change nothing")
        add_read_options(load)

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "show":
            self.show(as_json=options["json"])
        else:
            self.load(options)

    def load(self, options: dict[str, Any]) -> None:
        loaded = rate_import.load(
            file_source(options["file"], files.MAX_BYTES),
            name=options["file"].name,
            actor=self.actor,
            on=options["date"],
            options=read_options(options),
            stated=files.Stated(options["direction"], options["base"]),
            force=options["force"],
            reason=options["reason"],
            dry_run=options["dry_run"],
        )
        for note in loaded.notes:
            self.note(note)
        loaded.update.require()
        self.note(commands.columns([["USD per unit", "Before", "In the file", "Move"], *loaded.moves]))
        self.stdout.write(loaded.summary)

    def show(self, *, as_json: bool) -> None:
        found = table.read()
        if as_json:
            self.stdout.write(msgspec.json.encode(found).decode())
            return
        rows = [
            [code, rate, f"{found.confirmed_at[code]:%Y-%m-%d %H:%M:%S}"]
            for code, rate in found.rates.items()
        ]
        self.stdout.write(commands.columns([["Currency", "USD per unit", "Confirmed (UTC)"], *rows]))
        self.note(f"Version {found.version}")
