from argparse import ArgumentParser
from typing import Any

from common import api_keys, commands, events
from common.models import ApiKey, Role
from positions.pools import lookup


class Command(commands.Command):
    help = "Create, list or revoke API keys."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        create = actions.add_parser("create", help="print a new key's token, which is shown only this once")
        create.add_argument("name", metavar="NAME")
        create.add_argument("--role", required=True, choices=Role.values)
        create.add_argument("--pool", default="", help="keep the key inside this pool's subtree")
        actions.add_parser("revoke", help="stop a key at once").add_argument("name", metavar="NAME")
        actions.add_parser("list", help="show the keys in force")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "create":
            with events.changing():
                pool = options["pool"] and lookup.find(options["pool"]).name
                token = api_keys.create(options["name"], options["role"], pool=pool, actor=self.actor)
            self.stdout.write(token)
        elif action == "revoke":
            api_keys.revoke(options["name"], actor=self.actor)
            self.note(f"Revoked {options['name']}.")
        else:
            in_force = ApiKey.objects.filter(revoked_at=None).order_by("name")
            rows = [
                [key.name, key.role, key.pool or "(all)", f"{key.created_at:%Y-%m-%d}"] for key in in_force
            ]
            self.stdout.write(commands.columns([["Name", "Role", "Pool", "Created"], *rows]))
