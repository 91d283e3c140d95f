from argparse import ArgumentParser
from typing import Any

from django.contrib.auth.models import User

from common import commands
from common.errors import NotFound
from desk.second_factor import devices


class Command(commands.Command):
    help = "List logins, or reset the second factor of one."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        actions.add_parser("list", help="show the active logins, and which have a second factor")
        reset = actions.add_parser(
            "reset-second-factor", help="remove it, and end the sessions that passed it"
        )
        reset.add_argument("name", metavar="NAME")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "list":
            rows = [
                [login.username, "yes" if devices.enrolment_of(login) else "no"]
                for login in User.objects.filter(is_active=True).order_by("username")
            ]
            self.stdout.write(commands.columns([["Name", "Second factor"], *rows]))
        elif (login := User.objects.filter(username=options["name"]).first()) is None:
            raise NotFound(f"there is no login named {options['name']!r}")
        elif devices.remove(login, actor=self.actor):
            self.note(f"Removed the second factor of {login}.")
        else:
            self.note(f"{login} has no second factor.")
