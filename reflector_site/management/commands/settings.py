from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from common import commands
from common.errors import Refused
from positions.models import Mode, Pool
from reflector_site.settings_files import settings_file


class Command(commands.Command):
    help = "Apply or export pools, limits, currencies and holidays."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        apply = actions.add_parser("apply", help="create or replace what a file lists, all or nothing")
        apply.add_argument("file", type=Path, metavar="FILE")
        apply.add_argument(
            "--overwrite", action="store_true", help="also undo rates and stops that are newer than an export"
        )
        actions.add_parser("export", help="print all settings")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "apply":
            self.apply(options["file"], options["overwrite"])
        else:
            self.stdout.write(settings_file.render(settings_file.export()).decode())

    def apply(self, path: Path, overwrite: bool) -> None:
        notes: list[str] = []
        restricted = dict(Pool.objects.exclude(mode=Mode.NORMAL).values_list("name", "mode"))
        try:
            document = settings_file.parse(commands.read_file(path, settings_file.MAX_BYTES))
            changed = settings_file.apply(document, actor=self.actor, overwrite=overwrite, note=notes.append)
        except Refused as refused:
            raise Refused(f"{path}: {refused}") from None
        self.stdout.write(
            f"Applied {path}: {len(changed)} of {len(document.pools)} pool(s) created or changed."
        )
        now = dict(Pool.objects.filter(name__in=restricted).values_list("name", "mode"))
        notes += [
            f"{name} was {restricted[name]} and is now {now[name]}."
            for name in now
            if now[name] != restricted[name]
        ]
        for note in notes:
            self.note(note)
