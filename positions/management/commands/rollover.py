from argparse import ArgumentParser
from collections import defaultdict
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from common import commands
from common.amounts import plain
from positions import calendar, rollover
from positions.history import closing
from positions.models import Pool


class Command(commands.Command):
    help = "Move the business date on, and take the fills that expire out of the position."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "--to", type=commands.iso_date, metavar="D", help="default: the clock's business date"
        )
        parser.add_argument(
            "--force", action="store_true", help="let --to go ahead of the clock, on a test installation"
        )
        parser.add_argument("--dry-run", action="store_true", help="only show what will leave")

    def handle(self, *args: Any, to: date | None, force: bool, dry_run: bool, **options: Any) -> None:
        names = dict(Pool.objects.values_list("pk", "name"))
        if force and not (to or dry_run) and (today := calendar.today()) >= calendar.date_by_clock():
            self.note(f"No roll is due, and --force needs a date to go to: add --to {today + timedelta(1)}.")
        for roll in rollover.preview(to) if dry_run else rollover.roll(to, force=force, actor=self.actor):
            self.stdout.write(
                f"{'Would roll' if dry_run else 'Rolled'} to {roll.to}: {_leaving(roll, names)}"
            )
        if not dry_run:
            closing.make_due(wait=True)
        self.note(f"The business date is {calendar.today()}.")


def _leaving(roll: rollover.Roll, names: dict[int, str]) -> str:
    sums: dict[tuple[str, str], list[Decimal]] = defaultdict(lambda: [Decimal(0), Decimal(0)])
    for user_id, code, _, bought, sold, *_ in roll.leaving:
        both = sums[names[user_id], code]
        both[:] = both[0] + bought, both[1] + sold
    rows = [[*key, *map(plain, both)] for key, both in sorted(sums.items())]
    return (
        f"these leave\n{commands.columns([['User', 'Currency', 'Bought', 'Sold'], *rows])}"
        if rows
        else "nothing leaves"
    )
