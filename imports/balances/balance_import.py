"""Booking opening balances, as an import of the adjustments that lead to them.

What a user's fills came to is noted at the first load, so loading again takes back no later trade.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from django.db import transaction
from django.db.models import Sum

from common.amounts import EXACT, ZERO
from common.errors import Refused
from common.postgres import timeouts
from common.postgres.locks import one_view
from common.tables import Faults, ReadOptions, Source
from imports import fill_import
from imports.balances.balance_table import Balance, BalanceTable
from imports.fill_file import NO_IDENTITY, Read
from imports.pool_names import PoolNames
from positions import calendar
from positions.fills import booking, fill_context
from positions.models import Fill, OpeningBalance
from positions.models.fills import counts_on
from positions.rules.fills import fill_terms
from positions.rules.fills.fill_book import Rights
from positions.rules.fills.fill_terms import FillContext, Owner

MAX_BYTES = 16 * 2**20

_PREFIX = "opening-"


class Place(NamedTuple):
    user: Owner
    currency: str
    day: date
    value_date: date | None  # of a settlement user

    @property
    def prefix(self) -> str:
        return f"{_PREFIX}{self.currency}-{f'{self.value_date:%Y%m%d}-' if self.value_date else ''}"


class Move(NamedTuple):
    line: int
    place: Place
    balance: Decimal
    adjustment: Decimal
    exec_id: str


@dataclass(frozen=True)
class Loaded:
    moves: list[Move]
    waiting: int
    notes: list[str]

    @property
    def summary(self) -> str:
        adjusted = sum(bool(move.adjustment) for move in self.moves)
        waiting = f", {self.waiting:,} waiting for a second person" * bool(self.waiting)
        return f"{adjusted - self.waiting:,} adjusted, {len(self.moves) - adjusted:,} as they were{waiting}"


class _Adjustments:
    """As a file of fills."""

    layout, shared_ids = "a table of balances", "repeat"

    def __init__(self, table: BalanceTable, moves: list[Move]) -> None:
        self.line_count, self.notes = table.line_count, table.notes
        self.headings: Mapping[str, str] = table.headings
        self.roles: list[tuple[str, str]] = []
        self._moves = moves

    def reports(self, faults: Faults) -> Iterator[Read]:
        for line, (user, code, day, value_date), _, amount, exec_id in self._moves:
            try:
                if amount:
                    fill = booking.adjustment(user.name, code, amount, exec_id, day, value_date or day)
                    yield line, fill, NO_IDENTITY
            except Refused as refused:
                faults.add(line, refused)


def load(
    source: Source,
    *,
    name: str,
    actor: str,
    reason: str,
    user: str = "",
    on: date | None = None,
    options: ReadOptions | None = None,
    scope: str = "",
    dry_run: bool = False,
) -> Loaded:
    if not (reason.strip() or dry_run):
        raise Refused("is required", "reason")
    known = fill_context.load(scope=scope)
    table = BalanceTable(source, known.decimals, options or ReadOptions())
    if not (user or "user" in table.headings):
        raise Refused("the file has no column user; name the user with --user")
    with timeouts.long_timeouts(), one_view():
        stated = _stated(table, known, user, on)
        moves, noted, notes = _moves(stated)
    with timeouts.long_timeouts(), transaction.atomic():
        _note(noted)
        record, file = fill_import.new_record(source, name, user, actor), _Adjustments(table, moves)
        imported = fill_import.book_file(file, record, known, Rights(scope), reason=reason, dry_run=dry_run)
        transaction.set_rollback(dry_run)
    return Loaded(
        moves, imported.waiting, [*(one for one in imported.notes if one != fill_import.EMPTY), *notes]
    )


def _stated(table: BalanceTable, known: FillContext, user: str, on: date | None) -> dict[Place, Balance]:
    faults, today, stated = Faults(table.headings), calendar.today(), dict[Place, Balance]()
    users = PoolNames(list(known.by_name), [])
    seen: dict[tuple[Place, date | None], int] = {}
    for row in table.balances(faults):
        try:
            place = _place(row._replace(user=users.of(row.user, "user")), known, user, on, today)
            if (first := seen.setdefault((place, row.value_date), row.line)) != row.line:
                raise Refused(
                    f"{row.currency} of {place.user.name} is also in line {first}; give one balance"
                )
            # An evergreen user's value dates make no difference.
            earlier = stated[place].amount if place in stated else ZERO
            stated[place] = row._replace(amount=EXACT.add(earlier, row.amount))
        except Refused as refused:
            faults.add(row.line, refused)
    faults.require_none()
    days: dict[tuple[str, str], date] = {}
    for place, row in stated.items():
        if days.setdefault((place.user.name, place.currency), place.day) != place.day:
            faults.add(
                row.line, Refused(f"{place.currency} of {place.user.name} has balances of two dates", "date")
            )
    faults.require_none()
    return stated


def _place(row: Balance, known: FillContext, user: str, on: date | None, today: date) -> Place:
    if user and row.user not in ("", user):
        raise Refused(f"is {row.user!r:.70}, but --user is {user}", "user")
    if not (user or row.user):
        raise Refused("is required", "user")
    owner = fill_terms.owner(user or row.user, None, known)
    settles = owner.expiry == "settlement"
    if on and row.day not in (None, on):
        raise Refused(f"is {row.day}, but --date is {on}", "date")
    day = row.day or on or _day_of_first_load(owner, row) or today
    if day > today:
        raise Refused(f"{day} is after the business date {today}", "date")
    if settles and row.amount and not row.value_date:
        cause = f"{owner.name} is a settlement user, whose balance would leave at spot"
        raise Refused(f"{cause}; add a column Value Date, with the day on which it settles")
    if settles and row.value_date and row.value_date <= day:
        raise Refused(f"must be after {day}: what has settled is no part of the position", "value_date")
    return Place(owner, row.currency, day, row.value_date if settles else None)


def _day_of_first_load(owner: Owner, row: Balance) -> date | None:
    """Or a file without dates, loaded again tomorrow, would take back today's trades."""
    same = OpeningBalance.objects.filter(user=owner.id, currency=row.currency, amount=row.amount)
    return same.order_by("-date").values_list("date", flat=True).first()


def _moves(stated: dict[Place, Balance]) -> tuple[list[Move], list[OpeningBalance], list[str]]:
    moves, noted, unnamed = [], [], set()
    by_user: dict[tuple[Owner, date], dict[Place, Balance]] = defaultdict(dict)
    for place, row in stated.items():
        by_user[place.user, place.day][place] = row
    for (user, day), rows in by_user.items():
        lines = {place.currency: row.line for place, row in rows.items()}
        of_fills, opened, counts = _held(user, day)
        earlier = OpeningBalance.objects.filter(user=user.id, date=day)
        before = {Place(user, one.currency, day, one.value_date): one for one in earlier}
        # A value date that the file leaves out has nothing due.
        others = [place for place, amount in {**of_fills, **opened}.items() if amount and place not in rows]
        unnamed |= {f"{place.currency} of {user.name}" for place in others if place.currency not in lines}
        is_repeat = {place.currency for place in before}
        for place in (*rows, *(one for one in others if one.currency in lines)):
            balance, was = rows[place].amount if place in rows else ZERO, before.get(place)
            if was is None and place not in rows and place.currency in is_repeat:
                continue
            is_kept = was and (opened.get(place) or was.amount == was.of_fills == balance)
            base = was.of_fills if was and is_kept else of_fills.get(place, ZERO)
            amount = EXACT.subtract(balance, EXACT.add(base, opened.get(place, ZERO)))
            line = rows[place].line if place in rows else lines[place.currency]
            moves.append(Move(line, place, balance, amount, f"{place.prefix}{counts[place] + 1}"))
            where = {"currency": place.currency, "date": day, "value_date": place.value_date}
            noted.append(
                OpeningBalance(was.pk if was else None, user.id, **where, amount=balance, of_fills=base)
            )
    notes = [f"Not in the file, and left as they are: {', '.join(sorted(unnamed)):.500}."] * bool(unnamed)
    return moves, noted, notes


def _held(user: Owner, day: date) -> tuple[dict[Place, Decimal], dict[Place, Decimal], Counter[Place]]:
    """On that day: the net of its fills, that of earlier loads' adjustments, and how many those were."""
    fills = Fill.objects.filter(user=user.id, trade_date__lte=day)
    loaded = fills.filter(trade_date=day, internal=True, exec_id__startswith=_PREFIX, is_undone=False)
    nets: list[dict[Place, Decimal]] = []
    for some in (fills.exclude(pk__in=loaded), loaded):
        net: dict[Place, Decimal] = defaultdict(Decimal)
        for side, sign in (("buy", 1), ("sell", -1)):
            sums = some.filter(counts_on(day), validity=True).values_list(f"{side}_ccy", "expires_on")
            for code, expires, amount in sums.annotate(Sum(f"{side}_amt")).order_by():
                place = Place(user, code, day, expires)
                net[place] = EXACT.fma(sign, amount, net[place])
        nets.append(dict(net))
    counts: Counter[Place] = Counter()
    for fill in loaded:
        place = Place(user, fill.buy_ccy if fill.buy_amt else fill.sell_ccy, day, fill.expires_on)
        number = fill.exec_id.removeprefix(place.prefix)
        counts[place] = max(counts[place], int(number) if number.isdecimal() else 0)
    return nets[0], nets[1], counts


def _note(balances: list[OpeningBalance]) -> None:
    OpeningBalance.objects.filter(pk__in=[one.pk for one in balances if one.pk]).delete()
    OpeningBalance.objects.bulk_create(balances)
