"""What an import understood, in words, for the command and the upload page alike."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from common.amounts import EXACT, ZERO, with_commas
from imports.fill_file import Bust, Cancel, Report
from positions.models import Fill
from positions.rules.fills.fill_terms import Owner
from positions.rules.fills.totals import Total


@dataclass(frozen=True)
class Preview:
    roles: list[tuple[str, str]]  # each heading, and what it is read as
    sentences: list[str]  # the first rows
    sample: list[Fill]  # the first new fills
    changes: dict[tuple[str, str], Decimal]  # user and currency -> the move of today's net position


def net_changes(moved: Iterable[Total], owners: Mapping[int, Owner]) -> dict[tuple[str, str], Decimal]:
    changes: dict[tuple[str, str], Decimal] = {}
    for total in (total for total in moved if total.counts):
        key = owners[total.user_id].name, total.currency
        changes[key] = EXACT.add(changes.get(key, ZERO), EXACT.subtract(total.bought, total.sold))
    return dict(sorted(changes.items()))


def sentence(line: int, user: str, report: Report, settles: date | None) -> str:
    if isinstance(report, Bust):
        return f"Line {line}: {user} busts the fill {report.exec_id}."
    bought, sold = (
        f"{with_commas(report.buy_amt)} {report.buy_ccy}",
        f"{with_commas(report.sell_amt)} {report.sell_ccy}",
    )
    if isinstance(report, Cancel):
        return f"Line {line}: {user} cancels a purchase of {bought} for {sold}."
    amends = f", in place of the fill {report.corrects}" if report.corrects else ""
    void = "" if report.validity else "; the fill is invalid"
    dates = f"on {report.trade_date}, to settle on {settles}"
    if report.fixing_date:
        dates += f" as an NDF that fixes on {report.fixing_date}"
    if far := report.far:
        back = (
            f"{with_commas(far.buy_amt)} {report.sell_ccy} for {with_commas(far.sell_amt)} {report.buy_ccy}"
        )
        dates += f", and buys back {back} on {far.settle_date}"
    return f"Line {line}: {user} buys {bought} for {sold} {dates}{amends}{void}."
