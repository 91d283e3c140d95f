from typing import Any

from common import commands
from common.errors import Unavailable
from reflector_site.node.monitoring import readiness


class Command(commands.Command):
    help = "Say what is wrong with the running installation, as /readyz does. It starts nothing."

    def handle(self, *args: Any, **options: Any) -> None:
        if problems := readiness.of_everything():
            raise Unavailable("; ".join(problems))
        self.stdout.write("Ready.")
