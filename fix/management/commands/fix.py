from argparse import ArgumentParser, ArgumentTypeError
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

from django.core.management import CommandError
from msgspec import Meta, Struct

from common import commands, strict_json
from common.amounts import DECIMALS, with_commas
from common.errors import NotFound
from common.shapes import CurrencyCode, convert
from common.tables.text import Text
from fix import definitions, status, venues
from fix.definitions import VenueDefinition, presets
from fix.playback import log_check
from fix.protocol.messages import printable
from fix.simulated import trader
from positions.rules.dates.forwards import ForwardTerms
from rates import built_in, forward_terms, table

_MOST_LISTED = 100
_MAX_SETTINGS_BYTES = 64 * 2**20


class _Currency(Struct):
    decimals: Annotated[int, Meta(ge=0, le=DECIMALS)] | None = None
    non_deliverable: bool | None = None


class _Settings(Struct):
    """As much of a settings file as a check needs."""

    currencies: dict[CurrencyCode, _Currency] = {}
    venues: list[VenueDefinition] = []


def _ascii(text: str) -> str:
    if not (text and text.isascii() and text.isprintable()):
        raise ArgumentTypeError(f"{text!r} is not printable ASCII")
    return text


def _in_file(path: Path) -> tuple[dict[str, VenueDefinition], dict[str, int], ForwardTerms]:
    found: _Settings = convert(strict_json.loads(commands.read_file(path, _MAX_SETTINGS_BYTES)), _Settings)
    decimals = dict(built_in.DECIMALS)
    for code, currency in found.currencies.items():
        decimals[code] = decimals.get(code, DECIMALS) if currency.decimals is None else currency.decimals
    for venue in found.venues:
        definitions.check(venue, decimals)
    terms = {code: (currency.non_deliverable, None) for code, currency in found.currencies.items()}
    return {venue.name: venue for venue in found.venues}, decimals, terms


class Command(commands.Command):
    help = "Show FIX sessions, try a recorded log, or send one order through the gateway."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        actions.add_parser("sessions", help="who is connected to what")
        what = "play a recorded log of both directions through the gateway's rules; exits with 1 on any fault"
        check = actions.add_parser(
            "check", help=what, description=f"With no limits, and nothing stored: {what}."
        )
        check.add_argument("log", type=Path)
        check.add_argument(
            "--venue", required=True, metavar="NAME", help="a venue of the settings, or a preset"
        )
        check.add_argument(
            "--settings-file",
            type=Path,
            metavar="FILE",
            help="take venues and currencies from it, and start no server",
        )
        what = "send a market order in FIX 4.4, with no password and with sequence numbers reset"
        order = actions.add_parser("order", help=what, description=f"For a simulated or test venue: {what}.")
        order.add_argument("venue", type=_ascii, help="its name, which is also sent as TargetCompID")
        order.add_argument("sender", type=_ascii, help="a credential's comp id")
        order.add_argument("side", choices=["buy", "sell"])
        order.add_argument("quantity", type=_ascii)
        order.add_argument("symbol", type=_ascii)

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "sessions":
            return self.show_sessions()
        if action == "check":
            return self.check_log(options["log"], options["venue"], options["settings_file"])
        if (venue := venues.stored().get(options["venue"])) is None:
            raise NotFound(f"there is no venue named {options['venue']!r}")
        for answer in trader.send_order(
            venue, *(options[name] for name in ("sender", "side", "quantity", "symbol"))
        ):
            self.stdout.write(answer)

    def check_log(self, log: Path, name: str, settings_file: Path | None) -> None:
        defined, decimals, terms = (
            _in_file(settings_file)
            if settings_file
            else (venues.stored(), table.current_decimals(), forward_terms.current())
        )
        if name not in defined and name not in presets():
            raise NotFound(
                f"there is no venue named {name!r}, and it is none of the presets {', '.join(presets())}"
            )
        venue = defined.get(name) or VenueDefinition(name, preset=name)
        checked = log_check.check(Text(log).lines, venue, decimals, terms)
        self.stdout.write(f"Played {checked.messages:,} message(s) as {name}.")
        for kind, found in groupby(checked.findings, lambda finding: finding.kind):
            some = list(found)
            self.stdout.write(f"{kind}: {len(some):,}")
            for finding in some[:_MOST_LISTED]:
                self.stdout.write(
                    f"  line {finding.line}: {printable(finding.text, 400)}\n    {finding.mend}"
                )
        position = ", ".join(f"{code} {with_commas(amount)}" for code, amount in checked.position.items())
        self.stdout.write(f"Position: {position or 'flat'}")
        if (swap := checked.first_swap) and (far := swap.far):
            near = (
                f"{with_commas(swap.buy_amt)} {swap.buy_ccy} for {with_commas(swap.sell_amt)} {swap.sell_ccy}"
            )
            back = (
                f"{with_commas(far.buy_amt)} {swap.sell_ccy} for {with_commas(far.sell_amt)} {swap.buy_ccy}"
            )
            self.stdout.write(f"The first swap buys {near}, and on {far.settle_date} buys {back}.")
        if checked.findings:
            raise CommandError(f"{len(checked.findings):,} fault(s)")

    def show_sessions(self) -> None:
        rows = [["session", "user", "state", "orders", "blocked", "fills", "live"]]
        for one in status.trader_sessions():
            counts = map(str, (one.orders, one.blocked, one.fills, one.live_orders))
            rows.append(
                [f"{one.comp_id} at {one.venue}", one.user, "up" if one.connected else "down", *counts]
            )
        for copy in status.copy_sessions():
            state = "up" if copy.connected else "down"
            rows.append([f"drop copy of {copy.venue}", "", state, "", "", str(copy.fills), ""])
        self.stdout.write(commands.columns(rows))
