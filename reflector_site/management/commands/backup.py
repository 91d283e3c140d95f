from argparse import ArgumentParser
from datetime import UTC
from pathlib import Path
from typing import Any

from common import commands
from reflector_site.backups import backup


class Command(commands.Command):
    help = "Write one private, checked archive with all that `restore` needs. Trading goes on meanwhile."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("path", type=Path, metavar="PATH", help="a new file, such as reflector.zip")

    def handle(self, *args: Any, path: Path, **options: Any) -> None:
        made = backup.make(path, lambda done: self.note_now_and_then(f"{done / 2**20:,.1f} MB written."))
        self.stdout.write(
            f"Backed up to {path} as of {made.taken_at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC, "
            f"and checked: {path.stat().st_size / 2**20:,.1f} MB."
        )
