from argparse import ArgumentParser
from typing import Any

from common import commands, events
from routing.store import price_updates


class Command(commands.Command):
    help = "Manage the prices of the shared rate graph."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        actions.add_parser("clear", help="drop every price, withdrawal and cached path")

    def handle(self, *args: Any, **options: Any) -> None:
        with events.changing():
            events.record("prices.cleared", "The rate graph was emptied", actor=self.actor)
            price_updates.clear()
        self.note("The rate graph is empty. Feeds fill it again with their next quotes.")
