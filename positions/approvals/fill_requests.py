"""Reports that make or undo adjustments, kept as a request for a second person."""

from collections.abc import Sequence
from datetime import date

from msgspec import Struct
from msgspec.structs import asdict, replace

from common.amounts import plain
from positions.approvals import requests
from positions.models import Approval
from positions.rules.fills.fill_book import NeedsApproval
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.fill_terms import NewFill


class Terms(Struct):
    """A bust names its very fill: user, exec_id, trade date and venue. `voids` are the ids of all that go."""

    fills: list[NewFill]
    busts: list[tuple[str, str, date, str]]
    voids: list[int]


class Adjustment(Struct):
    """Not kept as a fill: it is dated when it is approved, which may be after a roll."""

    user: str
    currency: str
    amount: str
    adjustment_id: str
    settle_date: date | None


def ask_to_adjust(terms: Adjustment, *, actor: str, reason: str, scope: str) -> Approval:
    settles = f", settling on {terms.settle_date}" if terms.settle_date else ""
    amount = terms.amount if terms.amount.startswith("-") else f"+{terms.amount}"
    line = f"{terms.user}: adjust by {amount} {terms.currency} ({terms.adjustment_id}{settles})"
    return requests.ask(
        Approval.Kind.ADJUSTMENT,
        asdict(terms),
        [line],
        actor=actor,
        reason=reason,
        pool=terms.user,
        scope=scope,
    )


def ask(held: Sequence[NeedsApproval], *, actor: str, reason: str, scope: str) -> Approval:
    terms, lines = Terms([], [], []), []
    for one in held:
        if isinstance(one.report, NewFill):
            terms.fills.append(replace(one.report, user=one.user))
            lines += [f"{one.user}: book {_described(one.report)}"] * one.report.validity
        else:
            terms.busts += [(one.user, fill.exec_id, fill.trade_date, fill.venue_name) for fill in one.voided]
        terms.voids += [fill.id for fill in one.voided if fill.id is not None]
        lines += [f"{one.user}: undo {_described(fill)}" for fill in one.voided]
        if isinstance(one.report, NewFill) and not (one.report.validity or one.voided):
            lines.append(f"{one.user}: keep as invalid {_described(one.report)}")
    users = {one.user for one in held}
    pool = users.pop() if len(users) == 1 else scope
    return requests.ask(Approval.Kind.FILLS, terms, lines, actor=actor, reason=reason, pool=pool, scope=scope)


def _described(fill: NewFill | FillRecord) -> str:
    legs = (("+", fill.buy_amt, fill.buy_ccy), ("-", fill.sell_amt, fill.sell_ccy))
    moves = " and ".join(f"{sign}{plain(amount)} {code}" for sign, amount, code in legs if amount)
    settles = f", settling on {fill.settle_date}" if fill.settle_date else ""
    return f"{moves} ({fill.exec_id} of {fill.trade_date}{settles})"
