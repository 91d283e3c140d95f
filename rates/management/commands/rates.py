from argparse import ArgumentParser
from typing import Any

import msgspec

from common import commands
from rates import table


class Command(commands.Command):
    help = "Show or load reference rates."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        show = actions.add_parser("show", help="print the table")
        show.add_argument("--json", action="store_true", help="print the API's body")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        self.show(as_json=options["json"])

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
