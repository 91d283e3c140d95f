from argparse import ArgumentParser, ArgumentTypeError
from typing import Any

from common import commands
from common.errors import NotFound
from fix import status, venues
from fix.simulated import trader


def _ascii(text: str) -> str:
    if not (text and text.isascii() and text.isprintable()):
        raise ArgumentTypeError(f"{text!r} is not printable ASCII")
    return text


class Command(commands.Command):
    help = "Show FIX sessions, or send one order through the gateway."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        actions.add_parser("sessions", help="who is connected to what")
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
        if (venue := venues.stored().get(options["venue"])) is None:
            raise NotFound(f"there is no venue named {options['venue']!r}")
        for answer in trader.send_order(
            venue, *(options[name] for name in ("sender", "side", "quantity", "symbol"))
        ):
            self.stdout.write(answer)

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
