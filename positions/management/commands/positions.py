from argparse import ArgumentParser
from datetime import date
from decimal import Decimal
from typing import Any

import msgspec

from common import commands
from common.shapes import to_json_data
from positions import position
from positions.pools import lookup
from positions.position import Position


class Command(commands.Command):
    help = "Show the net open position of one pool, or the measures of all."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("pool", nargs="?", metavar="POOL")
        parser.add_argument(
            "--as-of", type=commands.iso_date, metavar="D", help="from the fills that counted on D"
        )
        parser.add_argument("--json", action="store_true", help="print the API's body; without POOL, a list")

    def handle(self, *args: Any, pool: str | None, as_of: date | None, json: bool, **options: Any) -> None:
        pools = [lookup.find(pool)] if pool else list(lookup.subtree().order_by("path"))
        found = [position.as_of(one, as_of) if as_of else position.now(one) for one in pools]
        if json:
            self.stdout.write(msgspec.json.encode(to_json_data(found[0] if pool else found)).decode())
        elif pool:
            self.stdout.write(_in_detail(found[0]))
        elif found:
            rows = [
                ["  " * (len(one.path) - 1) + one.name, held.mode, *map(_figure, held.measures.values())]
                for one, held in zip(pools, found, strict=True)
            ]
            self.stdout.write(commands.columns([["Pool", "Mode", *map(str.title, found[0].measures)], *rows]))
        else:
            self.note("There are no pools yet. Add some with `reflector settings apply FILE`.")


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
        f", {_figure(held.daily_gain, '+')} USD today" if held.daily_gain and Decimal(held.daily_gain) else ""
    )
    return "\n\n".join(
        [
            f"{held.pool} on {held.business_date}, mode {held.mode}{gain}",
            table if currencies else "Flat: no fill counts and no order is live.",
            commands.columns([["Measure", "Value", "Limit", "Used"], *limits]),
        ]
    )


def _figure(text: str, sign: str = "") -> str:
    return format(Decimal(text), f"{sign if Decimal(text) else ''},f")


def _percent(percent: float | None) -> str:
    return "" if percent is None else f"{percent:.1f}%"
