from argparse import ArgumentParser
from typing import Any

from common import commands
from common.errors import Refused
from positions.recovery import reconciliation, sync


class Command(commands.Command):
    help = "Compare the runtime with the database, and print each difference."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--repair", action="store_true", help="rebuild the runtime from the database")

    def handle(self, *args: Any, repair: bool, **options: Any) -> None:
        found = self.compare()
        if repair:
            sync.rebuild_all(cause="a repair was asked for", actor=self.actor)
            self.note("Rebuilt the runtime.")
            found = self.compare()
        if found:
            raise Refused(
                f"the runtime differs from the database in {len(found)} place(s); --repair rebuilds it"
            )
        self.note("The runtime agrees with the database.")

    def compare(self) -> list[str]:
        found = reconciliation.differences()
        for difference in found:
            self.stdout.write(difference)
        return found
