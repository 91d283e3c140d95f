from typing import Any

from common import commands
from common.errors import Unavailable
from common.postgres import diagnosis
from positions import rate_age
from reflector_site.node.monitoring import readiness


class Command(commands.Command):
    help = "Say what is wrong with the running installation, as /readyz does. It starts nothing."

    def handle(self, *args: Any, **options: Any) -> None:
        if problems := readiness.of_everything():
            try:
                diagnosis.check()
            except commands.EXPECTED_ERRORS as error:
                problems.append(commands.explain(error))
            raise Unavailable("; ".join(problems))
        self.stdout.write("Ready.")
        if codes := rate_age.find():
            self.note(f"{rate_age.warning(codes)}.")
