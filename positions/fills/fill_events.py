"""What the event log says of lists of fills."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any

from common.amounts import plain
from positions import outbox
from positions.rules.fills import postings
from positions.rules.fills.fill_book import Bust, Completion, Entered, Outcome, Report
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.totals import Row, by_currency, to_rows

Line = tuple[Outcome, Report | Completion | FillRecord]


def of_requests(
    requests: Sequence[tuple[str, str, Sequence[Report], Entered]], names: Mapping[int, str], today: date
) -> list[dict[str, Any]]:
    """An event for each actor, reason and list; and after those, each user's part of a list of several."""
    wholes: list[dict[str, Any]] = []
    parts: list[dict[str, Any]] = []
    for place, (actor, reason, reports, entered) in enumerate(requests, 1):
        signed = (postings.pair_sum(fill, sign, today) for step in entered.steps for fill, sign in step)
        rows, same = (
            to_rows(by_currency(signed)),
            {"kind": outbox.FILLS_CHANGED, "actor": actor, "reason": reason},
        )
        # Of all its fills, expired ones too: the event's pool decides which customer is shown it.
        lines: dict[int, list[Line]] = defaultdict(list)
        for user_id, outcome, report in zip(entered.users, entered.outcomes, reports, strict=True):
            if outcome != "seen":
                lines[user_id].append((outcome, report))
        for completion in entered.completions:
            lines[completion.now.user_id].append(("seen", completion))
        for repeat in (one for one in entered.touched if one.is_repeat):
            lines[repeat.user_id].append(("seen", repeat))
        summary = _summary([one for found in lines.values() for one in found])
        pool = names[next(iter(lines))] if len(lines) == 1 else ""
        wholes.append(same | {"pool": pool, "summary": summary, "data": {"updates": rows}})
        for user_id, own in by_user(rows, lines).items() if not pool else ():
            part = {"pool": names[user_id], "summary": _summary(lines[user_id]), "data": {"updates": own}}
            parts.append(same | part | {"part_of": place})
    return [event | {"change": place} for place, event in enumerate(wholes + parts, 1)]


def by_user(rows: list[Row], users: Iterable[int]) -> dict[int, list[Row]]:
    found: dict[Any, list[Row]] = {user_id: [] for user_id in users}
    for row in rows:
        found[row[0]].append(row)
    return found


def _summary(changed: list[Line]) -> str:
    if len(changed) > 1:
        completed = sum(isinstance(one, Completion | FillRecord) for _, one in changed)
        counts = {"booked": len(changed) - completed, "completed": completed}
        return " and ".join(
            f"{verb} {count} fill{'s' * (count > 1)}" for verb, count in counts.items() if count
        ).capitalize()
    ((outcome, fill),) = changed
    if isinstance(fill, Completion):
        was, now = fill.was, fill.now
        order = f"its order is {now.order_id}, and " * (now.order_id != was.order_id)
        instead = f", not {was.settle_date}" * (now.settle_date != was.settle_date)
        fixes = f"it fixes on {now.fixing_date}, and " * (now.fixing_date != was.fixing_date)
        return f"Completed fill {now.exec_id}: {order}{fixes}it settles on {now.settle_date}{instead}"
    if isinstance(fill, FillRecord):
        return f"Fill {fill.corrects} is also reported as {fill.exec_id}"
    if isinstance(fill, Bust):
        return f"Busted fill {fill.exec_id}"
    legs = f"bought {plain(fill.buy_amt)} {fill.buy_ccy}, sold {plain(fill.sell_amt)} {fill.sell_ccy}"
    what = "adjustment" if fill.internal else "correction" if fill.corrects else "fill"
    if fill.far:
        what, legs = "swap" if what == "fill" else what, f"{legs}, and back on {fill.far.settle_date}"
    return f"{outcome.capitalize()} {what} {fill.exec_id}: {legs}"
