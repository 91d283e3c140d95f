from argparse import ArgumentParser
from typing import Any

from common import commands
from common.errors import Refused
from common.shapes import Reason, convert
from positions.pools import stops
from positions.rules.modes import ModeName


class Command(commands.Command):
    help = "Lock a pool, or every tree, at once. It needs only Redis."

    def add_arguments(self, parser: ArgumentParser) -> None:
        which = parser.add_mutually_exclusive_group(required=True)
        which.add_argument("pool", nargs="?", metavar="POOL")
        which.add_argument(
            "--all", action="store_true", dest="every_tree", help="stop every tree at its root"
        )
        parser.add_argument("--unplug", action="store_true", help="also tell gateways to cancel everything")
        parser.add_argument("--reason", required=True, metavar="TEXT", help="kept in the event log")

    def handle(
        self, *args: Any, pool: str | None, every_tree: bool, unplug: bool, reason: str, **options: Any
    ) -> None:
        if not reason.strip():
            raise Refused("is required", "reason")
        # Bytes of another encoding could be stored nowhere, and must not keep a stop from holding.
        reason = reason.encode(errors="replace").decode()
        convert({"reason": reason}, dict[str, Reason])
        mode: ModeName = "unplugged" if unplug else "locked"
        if every_tree:
            names = stops.stop_all(mode, actor=self.actor, reason=reason)
        else:
            names = [str(pool).encode(errors="replace").decode()]
            stops.stop(names[0], mode, actor=self.actor, reason=reason)
        for name in names:
            self.stdout.write(f"{mode.capitalize()} {name}.")
        if not names:
            self.note("There are no pools.")
