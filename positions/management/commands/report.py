from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from common import commands, documents
from common.tables.options import usage
from positions.pools import lookup
from positions.reports import record
from positions.reports.audit import audit
from positions.reports.period import Period
from positions.reports.statement import statement


class Command(commands.Command):
    help = "Write a statement or an audit, as a workbook or as one HTML page."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        day: dict[str, Any] = {"type": commands.iso_date, "required": True, "metavar": "D"}
        of_a_day = actions.add_parser("statement", help="a pool's close, fills, settlements and limits")
        of_a_day.add_argument("pool", metavar="POOL")
        of_a_day.add_argument("--date", **day, help="a business date that has closed")
        of_dates = actions.add_parser("audit", help="who changed what and why, and what the limits did")
        of_dates.add_argument("--from", **day, help="the first business date")
        of_dates.add_argument("--to", **day, help="the last")
        of_dates.add_argument("--pool", metavar="POOL", help="only this pool and those below it")
        for action in (of_a_day, of_dates):
            action.add_argument(
                "--output",
                type=usage(documents.output_path),
                required=True,
                metavar="FILE",
                help="ends in .xlsx or .html",
            )

    def handle(self, *args: Any, action: str, pool: str | None, output: Path, **options: Any) -> None:
        found = None if pool is None else lookup.find(pool)
        with record.reading(with_today=action == "audit"):
            if found and action == "statement":
                self.save_document(statement(found, options["date"]), output)
            else:
                self.save_document(audit(Period(options["from"], options["to"], found, "")), output)
