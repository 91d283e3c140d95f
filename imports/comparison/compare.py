"""Reads a file as the importer does, and sets it against the stored fills of its users and dates.

Postgres strikes out the rows that plainly agree. Only the rest is matched here, a user at a time.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal

from django.db import connection, transaction
from django.db.models import BooleanField, Q
from django.db.models.expressions import RawSQL
from msgspec.structs import replace

from common.amounts import EXACT, ZERO
from common.errors import NotFound, Refused
from common.postgres import timeouts
from common.tables import Faults, ReadOptions, Source
from common.tables.source import printable_name
from imports.comparison.matching import Break, Matching, Side
from imports.detect_format import open_fills
from imports.options import FillOptions
from imports.staging import staging_table
from imports.staging.bulk_load import BulkLoad, Progress, Rights
from imports.staging.staging_table import AMENDS, FILLS, IDENTITY
from positions import calendar
from positions.fills import fill_context
from positions.models import Fill
from positions.rules.fills import fill_terms, postings
from positions.rules.fills.fill_book import Bust, FillBook
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.fill_terms import FillContext, Owner
from positions.rules.fills.same_fill import NEAR_DAYS

# Not a swap, nor what a later row amends or a trade capture report may repeat.
_STRIKE_OUT = f"""
    CREATE TEMPORARY TABLE agreed_fill ON COMMIT DROP AS
    SELECT f.id, s.ctid AS place FROM staged_fill s JOIN {FILLS} f USING ({IDENTITY})
    WHERE NOT {AMENDS} AND s.validity AND f.validity AND f.corrects = '' AND f.far_id = ''
        AND (s.buy_ccy, s.buy_amt, s.sell_ccy, s.sell_amt) = (f.buy_ccy, f.buy_amt, f.sell_ccy, f.sell_amt)
        AND coalesce(s.stated_settle_date, f.settle_date) = f.settle_date
        AND (s.fixing_date IS NULL OR s.fixing_date = f.fixing_date) AND s.later_terms::json ->> 'far' IS NULL
        AND NOT EXISTS (
            SELECT FROM shared_id i WHERE (i.user_id, i.exec_id) = (s.user_id, s.exec_id) AND repeats)
        AND NOT EXISTS (SELECT FROM staged_fill a WHERE (a.is_bust OR a.corrects IS NOT NULL)
            AND (a.user_id, coalesce(a.corrects, a.exec_id)) = (s.user_id, s.exec_id))
        AND NOT EXISTS (
            SELECT FROM staged_fill c WHERE c.capture_id <> '' AND c.venue_order_id = s.venue_order_id);
    DELETE FROM staged_fill s USING agreed_fill a WHERE s.ctid = a.place;
    CREATE INDEX ON agreed_fill (id); CREATE INDEX ON staged_fill (user_id); ANALYZE agreed_fill;
    SELECT count(*) FROM agreed_fill"""
_DATES = f"""
    SELECT coalesce(min(trade_date) FILTER (WHERE NOT {AMENDS}), min(trade_date)), max(trade_date)
    FROM staged_fill s"""
_NOT_AGREED = f"NOT EXISTS (SELECT FROM agreed_fill a WHERE a.id = {FILLS}.id)"
_STORED = [name for name in FillRecord.__struct_fields__ if hasattr(Fill, name)]
# Their book is only worked out, so nothing in it needs a right or waits for anyone.
_ANYTHING = Rights(approved=frozenset())


@dataclass
class Comparison:
    name: str
    today: date
    dates: tuple[date, date] | None = None  # None for a file without fills
    users: dict[int, str] = field(default_factory=dict)
    agreed: int = 0
    breaks: list[Break] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def only_theirs(self) -> list[FillRecord]:
        return [one.theirs for one in self.breaks if one.theirs and not one.differences]

    @property
    def only_ours(self) -> list[FillRecord]:
        return [one.ours for one in self.breaks if one.ours and not one.differences]

    @property
    def differing(self) -> list[Break]:
        return [one for one in self.breaks if one.differences]

    @property
    def summary(self) -> str:
        theirs, ours, differ = len(self.only_theirs), len(self.only_ours), len(self.differing)
        return f"{self.agreed:,} agree, {theirs:,} only theirs, {ours:,} only ours, {differ:,} differ"

    def effects(self) -> list[tuple[str, str, Decimal, Decimal]]:
        """If they are right: for each user and currency, the move of today's position and of all fills."""
        moves: dict[tuple[str, str], list[Decimal]] = defaultdict(lambda: [ZERO, ZERO])
        for fill, sign in (
            (fill, sign) for one in self.breaks for fill, sign in zip(one, (1, -1), strict=False)
        ):
            if isinstance(fill, FillRecord):
                _, _, counts, _, buy_ccy, sell_ccy, bought, sold = postings.pair_sum(fill, sign, self.today)
                for code, amount in ((buy_ccy, bought), (sell_ccy, sold.copy_negate())):
                    now, ever = moves[self.users[fill.user_id], code]
                    moves[self.users[fill.user_id], code] = [
                        EXACT.add(now, amount) if counts else now,
                        EXACT.add(ever, amount),
                    ]
        return [(*key, now, ever) for key, (now, ever) in sorted(moves.items()) if now or ever]


def compare_fills(
    source: Source,
    *,
    name: str,
    user: str = "",
    options: ReadOptions | None = None,
    fill_options: FillOptions | None = None,
    scope: str = "",
    venue: str = "",
    by_terms: bool = False,
    progress: Progress = lambda line, line_count: None,
) -> Comparison:
    """With `venue`, our fills at other venues are no break. With `by_terms`, ids need not agree."""
    known, found = fill_context.load(scope=scope), Comparison(printable_name(name), calendar.today())
    if user:
        fill_terms.owner(user, None, known)
    file = open_fills(source, name, user, options or ReadOptions(), fill_options or FillOptions())
    load, alike, adjustments = BulkLoad(file, known, Rights(scope)), 0, 0
    with timeouts.long_timeouts(), transaction.atomic(), connection.cursor() as cursor:
        load.stage(progress)
        load.settle_ids(found.today)
        cursor.execute(_DATES)
        first, last = cursor.fetchone()
        cursor.execute(_STRIKE_OUT)
        (found.agreed,) = cursor.cursor.set_result(-1).fetchone()
        for owner in sorted(load.owners.values(), key=lambda owner: owner.name) if first else ():
            found.users[owner.id], found.dates = owner.name, (first, last)
            their_fills, busted = _their_book(owner, known, found.today, load.faults)
            theirs, ours = Side(their_fills), Side(_our_fills(owner, first, last, their_fills, busted))
            matching = Matching(theirs, ours, known.decimals)
            matching.by_ids(busted)
            for fill in list(ours.valid):
                is_covered = first <= fill.trade_date <= last and venue.casefold() in (
                    "",
                    fill.venue_name.casefold(),
                )
                adjustments += is_covered and fill.internal
                if fill.internal or not is_covered:
                    del ours.valid[fill]
            if by_terms or file.shared_ids == "made":
                matching.by_terms()
            alike, found.agreed = alike + matching.alike(), found.agreed + matching.agreed
            found.breaks += [
                *matching.breaks,
                *(Break(one, None) for one in theirs.valid),
                *(Break(None, one) for one in ours.valid),
            ]
        load.faults.require_none()
        transaction.set_rollback(True)
    remarks = {
        f"{alike:,} fill(s) of theirs have the terms of one of ours; --by-terms pairs them.": alike,
        f"{adjustments:,} adjustment(s) of ours on these dates are left out.": adjustments,
        "The file holds no fills.": not found.dates,
    }
    found.notes = [
        f"Read as {file.layout}.",
        *file.notes,
        *load.notes,
        *(text for text in remarks if remarks[text]),
    ]
    return found


def _their_book(
    owner: Owner, known: FillContext, today: date, faults: Faults
) -> tuple[list[FillRecord], list[str]]:
    """What their rows amount to; and the ids that they bust, of fills that are not in the file."""
    book, busted = FillBook([], today), []
    for line, _, report, _ in staging_table.of_user(owner.id, owner.name):
        try:
            if isinstance(report, Bust):
                book.later_bust(report, known, _ANYTHING)
            else:
                book.fill(report, known, _ANYTHING)
        except NotFound:
            if isinstance(report, Bust):
                busted.append(report.exec_id)
            else:
                place = len(book.added)
                book.fill(replace(report, corrects=None), known, _ANYTHING)
                for added in book.added[place : place + 1]:
                    added.corrects = report.corrects or ""
        except Refused as refused:
            faults.add(line, refused)
    return book.added, busted


def _our_fills(
    owner: Owner, first: date, last: date, theirs: list[FillRecord], busted: list[str]
) -> list[FillRecord]:
    """Those of about these dates, and those that either side has amended from another."""
    near, amended = timedelta(NEAR_DAYS), [*busted, *(one.corrects for one in theirs if one.corrects)]
    wanted = (
        Q(trade_date__range=(first - near, last + near))
        | Q(Q(exec_id__in=amended) | Q(near_id__in=amended), trade_date__lte=last)
        | Q(~Q(corrects=""), trade_date__gte=first)
        | Q(corrects__in=amended)
    )
    rows = Fill.objects.filter(wanted, RawSQL(_NOT_AGREED, [], output_field=BooleanField()), user=owner.id)
    return [FillRecord(**row) for row in rows.order_by("pk").values(*_STORED)]
