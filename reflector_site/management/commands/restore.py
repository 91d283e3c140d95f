from argparse import ArgumentParser
from datetime import UTC
from pathlib import Path
from typing import Any

from common import commands
from common.models import Event
from positions.pools import restore_hold
from reflector_site.backups import archive, restore
from reflector_site.node import start_up
from reflector_site.settings_files import snapshots

_STEPS = """Restored the backup of {at:%Y-%m-%d %H:%M:%S} UTC. No user trades until these steps are done:

1. Start every node.
2. Repeat any stop, change of settings, adjustment or revocation of a key since then.{snapshot}
3. Send or import the fills, corrections and busts from {at:%Y-%m-%d} on. An overlap does no harm.
4. As a risk manager, say that they are in: on the desk's first page, or with
       reflector restore --confirm --reason TEXT
5. The gateways then resync. Where an alert says that a FIX list may lack orders, cancel that user's
   orders at the venue, and release the user."""
_SNAPSHOT = "\n   Limits, modes and rates are newer already: they come from this home's last snapshot."


class Command(commands.Command):
    help = "Put back an archive that `backup` has made, with every node stopped."

    def add_arguments(self, parser: ArgumentParser) -> None:
        what = parser.add_mutually_exclusive_group(required=True)
        what.add_argument("path", type=Path, nargs="?", metavar="PATH")
        what.add_argument("--confirm", action="store_true", help="say that the fills since the backup are in")
        parser.add_argument("--overwrite", action="store_true", help="destroy what the database holds now")
        parser.add_argument("--reason", default="", metavar="TEXT", help="required with --confirm")

    def handle(self, *args: Any, path: Path | None, overwrite: bool, reason: str, **options: Any) -> None:
        if path:
            return self.restore(path, overwrite)
        start_up.prepare()
        was_pending = restore_hold.confirm(actor=self.actor, reason=reason)
        self.stdout.write("The gateways may resync." if was_pending else "No restore awaits confirmation.")

    def restore(self, path: Path, overwrite: bool) -> None:
        with archive.checked(path) as source:
            size = source.size(archive.DATABASE)
            restore.restore(
                source,
                lambda done: self.note_now_and_then(f"{done / size:.0%} of the archive is read."),
                overwrite=overwrite,
                actor=self.actor,
            )
        since = Event.objects.filter(seq__gt=getattr(restore_hold.pending(), "seq", 0))
        snapshot = _SNAPSHOT * since.filter(actor=snapshots.ACTOR).exists()
        self.stdout.write(_STEPS.format(at=source.manifest.taken_at.astimezone(UTC), snapshot=snapshot))
