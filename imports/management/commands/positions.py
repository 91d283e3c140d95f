from argparse import ArgumentParser
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from common import commands, periods
from common.amounts import with_commas
from common.errors import Refused
from common.postgres import timeouts
from common.shapes import to_json_data
from common.tables import add_read_options, file_source, read_options
from common.tables.options import usage
from imports.balances import balance_import
from positions import position
from positions.history import moments, past_positions
from positions.pools import lookup
from positions.position import Position


class Command(commands.Command):
    help = "Show the net open position of one pool, or the measures of all; or load opening balances."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("pool", nargs="?", metavar="POOL")
        when = parser.add_mutually_exclusive_group()
        when.add_argument(
            "--at",
            type=usage(periods.parse_time),
            metavar="TIME",
            help="as it was then, such as 2030-01-02T15:00:00Z",
        )
        when.add_argument(
            "--as-of",
            type=commands.iso_date,
            metavar="D",
            help="the fills that counted on D, at today's rates and limits",
        )
        parser.add_argument("--json", action="store_true", help="print the API's body; without POOL, a list")
        # Not a subcommand, since a pool may be named `load`.
        load = parser.add_argument_group("positions load FILE: book opening balances, all or nothing")
        load.add_argument("file", nargs="?", type=Path, metavar="FILE")
        load.add_argument("--reason", default="", metavar="TEXT", help="why; recorded")
        load.add_argument("--user", default="", metavar="NAME", help="whose balances they are")
        load.add_argument("--date", type=commands.iso_date, metavar="D", help="of a file that has none")
        load.add_argument("--dry-run", action="store_true", help="show the adjustments, and change nothing")
        add_read_options(parser)
        # Or FILE would count as left out once an option has followed `load`.
        parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign]

    def handle(self, *args: Any, **options: Any) -> None:
        if options["file"] is None and not any(
            options[name] for name in ("reason", "user", "date", "dry_run")
        ):
            self.show(**options)
        elif options["pool"] == "load" and options["file"]:
            self.load(**options)
        else:
            raise Refused("to load balances, write: positions load FILE --reason TEXT")

    def load(self, file: Path, reason: str, user: str, dry_run: bool, **options: Any) -> None:
        loaded = balance_import.load(
            file_source(file, balance_import.MAX_BYTES),
            name=file.name,
            actor=self.actor,
            reason=reason,
            user=user,
            on=options["date"],
            options=read_options(options),
            dry_run=dry_run,
        )
        rows = [
            [f"{user.name} {code}", str(day), str(due or ""), with_commas(balance), with_commas(adjustment)]
            for _, (user, code, day, due), balance, adjustment, _ in loaded.moves
        ]
        table = commands.columns([["User and currency", "On", "Value date", "Balance", "Adjustment"], *rows])
        for note in (*loaded.notes, table, *["Dry run: nothing was stored."] * dry_run):
            self.note(note)
        self.stdout.write(loaded.summary)

    def show(self, pool: str | None, json: bool, **options: Any) -> None:
        placed = _positions(pool, options["at"], options["as_of"])
        found = [held for _, held in placed]
        if found and found[0].note and not json:
            self.note(found[0].note)
        if json:
            self.stdout.write(msgspec.json.encode(to_json_data(found[0] if pool else found)).decode())
        elif pool:
            self.stdout.write(_in_detail(found[0]))
        elif found:
            rows = [
                ["  " * (len(path) - 1) + held.pool, held.mode, *map(_figure, held.measures.values())]
                for path, held in placed
            ]
            self.stdout.write(commands.columns([["Pool", "Mode", *map(str.title, found[0].measures)], *rows]))
        elif options["at"]:
            self.note("There were no pools then.")
        else:
            self.note("There are no pools yet. Add some with `reflector settings apply FILE`.")


def _positions(name: str | None, at: datetime | None, as_of: date | None) -> list[tuple[list[int], Position]]:
    """Each with its path."""
    if at:
        with timeouts.long_timeouts():
            if name:
                return [([], past_positions.at(lookup.find(name), at))]
            return [(one.path, held) for one, held in past_positions.of_all(moments.at(at))]
    pools = [lookup.find(name)] if name else lookup.subtree().order_by("path")
    return [(one.path, position.as_of(one, as_of) if as_of else position.now(one)) for one in pools]


def _in_detail(held: Position) -> str:
    currencies = [
        [code, *map(_figure, (one.bought, one.sold, one.buying, one.selling)), _figure(one.net, "+")]
        for code, one in held.currencies.items()
    ]
    limited = {use.code for use in held.usage}
    limits = [
        [name, _figure(value), "", ""] for name, value in held.measures.items() if name.upper() not in limited
    ]
    limits[:0] = [
        [
            f"{use.code.lower()} {use.subject}".strip(),
            _figure(use.value),
            _figure(use.limit),
            _percent(use.percent),
        ]
        for use in held.usage
    ]
    table = commands.columns([["Currency", "Bought", "Sold", "Buying", "Selling", "Net"], *currencies])
    gain = (
        f", {_figure(held.daily_gain, '+')} USD {'that day' if held.at else 'today'}"
        if held.daily_gain and Decimal(held.daily_gain)
        else ""
    )
    when = f" at {periods.shown(held.at)}" if held.at else ""
    return "\n\n".join(
        [
            f"{held.pool} on {held.business_date}{when}, mode {held.mode}{gain}",
            table
            if currencies
            else "Flat: no fill counts" + ("." if held.note else " and no order is live."),
            commands.columns([["Measure", "Value", "Limit", "Used"], *limits]),
        ]
    )


def _figure(text: str, sign: str = "") -> str:
    return format(Decimal(text), f"{sign if Decimal(text) else ''},f")


def _percent(percent: float | None) -> str:
    return "" if percent is None else f"{percent:.1f}%"
