from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from common import commands
from common.errors import Refused
from positions.models import Mode, Pool
from reflector_site import settings_file


class Command(commands.Command):
    help = "Apply or export pools, limits, currencies and holidays."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        apply = actions.add_parser("apply", help="create or replace what a file lists, all or nothing")
        apply.add_argument("file", type=Path, metavar="FILE")
        actions.add_parser("export", help="print all settings")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "apply":
            self.apply(options["file"])
        else:
            self.stdout.write(settings_file.render(settings_file.export()).decode())

    def apply(self, path: Path) -> None:
        restricted = dict(Pool.objects.exclude(mode=Mode.NORMAL).values_list("name", "mode"))
        try:
            document = settings_file.parse(commands.read_file(path, settings_file.MAX_BYTES))
            changed = settings_file.apply(document, actor=self.actor)
        except Refused as refused:
            raise Refused(f"{path}: {refused}") from None
        self.stdout.write(
            f"Applied {path}: {len(changed)} of {len(document.pools)} pool(s) created or changed."
        )
        for pool in document.pools:
            if restricted.get(pool.name, pool.mode) != pool.mode:
                self.note(f"{pool.name} was {restricted[pool.name]} and is now {pool.mode}.")
