"""Booking a whole file: staged, and then stored unseen, all without a lock that others need."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import date
from functools import lru_cache

from django.db import IntegrityError, connection

from common.concurrency import threads
from common.errors import Conflict, Forbidden, Refused, TooLarge
from common.postgres import statements
from common.shapes import MAX_BATCH
from common.tables import Faults
from imports import preview, times
from imports.fill_file import NO_IDENTITY, Cancel, Dust, FillFile, RowIdentity
from imports.staging import shared_ids, staged_sums, staging_table
from imports.staging.staged_sums import StagedSums
from imports.staging.staging_table import LaterTerms, Staged
from positions import calendar
from positions.fills import fill_rows, named_orders
from positions.fills.fill_context import UserLocation
from positions.orders import archive
from positions.rules.fills import fill_terms as rules
from positions.rules.fills import forward_points, postings
from positions.rules.fills.fill_book import Bust, FillBook, NeedsApproval, Report, Rights
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.postings import OrderFill

__all__ = ["BulkLoad", "ConcurrentChange", "Progress", "Rights"]

_COPY_SECONDS = 600
_PROGRESS_EVERY = 10_000
_SENTENCES = 5
_MOST_DUST_USD = 1

Progress = Callable[[int, int], None]  # lines read, of how many


class ConcurrentChange(Exception):
    """Another change has come between, so the file must be stored afresh."""


class BulkLoad:
    def __init__(self, file: FillFile, known: rules.FillContext, rights: Rights, digest: str = "") -> None:
        self._file = file
        self._digest = digest
        self._known = known
        self._rights = rights
        self._today = calendar.today()
        self._user_ids: set[int] = set()
        self.faults = Faults(file.headings)
        self.staged = self.fills = self.new = self.corrections = self.busts = self._deliverable = 0
        self.names_orders = self._has_cancels = self._has_former = False
        # In trees with four eyes: the lines of adjustments, and the reports that wait for a second person.
        self._adjusting_lines: set[int] = set()
        self.held: list[NeedsApproval] = []
        self.sentences: list[str] = []
        self.notes: list[str] = []
        self._forward_of_today = lru_cache(10_000)(self._terms_of_forward)
        # For each user, an example and the count.
        self.possible_duplicates: dict[int, tuple[FillRecord, FillRecord]] = {}
        self.duplicate_counts: Counter[int] = Counter()

    @property
    def owners(self) -> dict[int, rules.Owner]:
        return {user.id: user for user in self._known.by_name.values() if user.id in self._user_ids}

    def stage(self, progress: Progress) -> None:
        self.staged = staging_table.stage(self._rows(progress))

    def store(self, number: int, today: date) -> None:
        """Under the import's number. Nobody sees the rows until the transaction commits."""
        self.corrections = self.busts = 0
        self.held = []
        self.order_fills: dict[postings.Key, OrderFill] = {}
        self.completed, self.completed_sums = Counter[int](), StagedSums([], [])
        self.possible_duplicates, self.duplicate_counts = {}, Counter()
        if self.names_orders:
            copy_orders()
        self.settle_ids(today)
        if self._deliverable:
            why = "neither currency has the setting non_deliverable"
            self.notes.append(f"{self._deliverable:,} fill(s) with a fixing date count as forwards: {why}.")
        self.new = staging_table.insert_plain(number, list(self._adjusting_lines), self._known.now)
        if self.new == self.staged:
            return
        owners = self.owners
        staging_table.confirm_known(self._digest)
        with closing(staging_table.remaining({user.id: user.name for user in owners.values()})) as chunks:
            for chunk in chunks:
                self._book(chunk, owners, number, today)

    def require_unchanged(self, now_known: rules.FillContext) -> None:
        """`now_known` is the settings as they are now, which may be minutes after staging."""
        if self._relied_on(now_known) != self._relied_on(self._known):
            raise Conflict("a user or a calendar was changed while the file was read; import it again")

    def settle_ids(self, today: date) -> None:
        """Gives each staged row the id under which it is, or would be, stored."""
        meaning, self.notes = self._file.shared_ids, []
        if meaning == "resent" and (dropped := staging_table.drop_other_users_fills()):
            self.notes = [f"{dropped:,} fill(s) are booked already under another user, and are left there."]
        if self._has_former:
            shared_ids.adopt_former()
        if staging_table.set_apart(today, names_orders=self.names_orders) and meaning != "resent":
            if renamed := shared_ids.disambiguate(meaning):
                staging_table.set_apart(today, names_orders=self.names_orders)
            self.notes = renamed + shared_ids.check_repeats(meaning, self.faults)
        if self._has_cancels:
            shared_ids.match_cancels(self.faults)

    def _rows(self, progress: Progress) -> Iterator[staging_table.Row]:
        for count, (line, report, origin) in enumerate(self._file.reports(self.faults), 1):
            try:
                yield self._row(line, report, origin)
            except Refused as refused:
                self.faults.add(line, refused)
            if not count % _PROGRESS_EVERY:
                progress(line, self._file.line_count)
        progress(self._file.line_count, self._file.line_count)

    def _row(self, line: int, report: Report, origin: RowIdentity) -> staging_table.Row:
        if isinstance(report, Bust):
            user = rules.owner(report.user, report.credential_id, self._known)
            self._user_ids.add(user.id)
            if len(self.sentences) < _SENTENCES:
                self.sentences.append(preview.sentence(line, user.name, report, None))
            return staging_table.bust_row(line, report, user.id, report.venue_name or user.venue)
        if (report.fixing_date or report.far) and rules.is_unknown_ndf(report, self._known.forward_terms):
            report, self._deliverable = rules.as_deliverable(report), self._deliverable + 1
        resolved = rules.resolve(report, self._known)
        if report.internal and not (self._rights.may_adjust or isinstance(report, Dust)):
            raise Forbidden("an internal fill needs the permission to adjust a position", "internal")
        # Even a new one: the real fill would later be taken for known, and never count.
        if not report.validity and not self._rights.may_bust:
            raise Forbidden("an invalid fill needs the permission to bust a fill", "validity")
        self._user_ids.add(resolved.user_id)
        if self._needs_approval(report, resolved):
            self._adjusting_lines.add(line)
        if type(report) is Cancel:
            self._has_cancels = True
        else:
            self.fills += 1
        if origin is not NO_IDENTITY and (origin.former_id or origin.former_date):
            self._has_former = True
        if len(self.sentences) < _SENTENCES:
            name = rules.owner(report.user, report.credential_id, self._known).name
            self.sentences.append(preview.sentence(line, name, report, resolved.settle_date))
        self.names_orders = self.names_orders or bool(report.order_id)
        forward = self._forward_of_today(
            report.buy_ccy, report.sell_ccy, report.trade_date, report.settle_date
        )
        # The rates of an earlier time cannot be read while rows are being staged.
        if report.far or report.tenor or (forward and (report.transact_time or origin.moment)):
            traded_at = report.transact_time or times.of_moment_text(origin.moment)
            later = LaterTerms(report.far, report.tenor, traded_at)
            return staging_table.fill_row(line, report, resolved, origin, later, None)
        is_trade = resolved.usd_value is None
        points = forward.points(report.buy_amt, report.sell_amt) if forward and is_trade else None
        return staging_table.fill_row(line, report, resolved, origin, None, points)

    def _terms_of_forward(
        self, buy_ccy: str, sell_ccy: str, traded: date, settles: date | None
    ) -> forward_points.Terms | None:
        """Forward points matter only to the gain of the business date."""
        if not settles or traded < self._today:
            return None
        known = self._known
        spot = forward_points.spot_if_forward(buy_ccy, sell_ccy, traded, settles, known)
        return forward_points.terms(buy_ccy, sell_ccy, spot, settles, known.rates, known) if spot else None

    def _needs_approval(self, fill: rules.NewFill, resolved: rules.Resolved) -> bool:
        """Dust does not. But a fee or an odd price can make a row of any size pass for it."""
        if resolved.usd_value is None or (
            isinstance(fill, Dust) and abs(resolved.usd_value) <= _MOST_DUST_USD
        ):
            return False
        return rules.owner(fill.user, fill.credential_id, self._known).four_eyes

    def _book(self, chunk: list[Staged], owners: dict[int, rules.Owner], number: int, today: date) -> None:
        with _on_indexes():
            (stored,) = statements.run(fill_rows.reading((row.user_id, row.report) for row in chunk))
            book = FillBook(fill_rows.with_families(fill_rows.entries(stored)), today)
            book.orders = named_orders.find(
                {
                    (UserLocation(row.user_id, owners[row.user_id].path[0]), row.report.order_id)
                    for row in chunk
                    if not isinstance(row.report, Bust) and row.report.order_id
                }
            )
            for row in chunk:
                self._enter(row, book)
            try:
                _, amended = fill_rows.written(*statements.run(fill_rows.writing(book, f"ARRAY[{number:d}]")))
            except IntegrityError:
                raise ConcurrentChange from None
        if amended != len(fill_rows.amended(book)):
            raise ConcurrentChange
        fill_rows.store_confirmations(book, self._digest)
        self._note_effects(book, owners, number, today)
        self.new += sum(not (fill.is_repeat or fill.follows_near_leg) for fill in book.added)
        self.corrections += sum(bool(fill.corrects) and not fill.is_repeat for fill in book.added)
        for pair in book.possible_duplicates:
            self.possible_duplicates.setdefault(pair[0].user_id, pair)
            self.duplicate_counts[pair[0].user_id] += 1

    def _note_effects(self, book: FillBook, owners: dict[int, rules.Owner], number: int, today: date) -> None:
        """What Postgres cannot sum from the rows: how orders go, and what completed fills were before."""
        staged_sums.add_to_known_orders(self.order_fills, book.steps, owners, today)
        first = {
            now: was for was, now, _ in reversed(book.completions) if now.booked_seq not in (None, number)
        }
        for now, was in first.items():
            self.completed[now.user_id] += 1
            if was.validity:
                totals, turnover = postings.sums_of([(was, -1), (now, 1)], today)
                self.completed_sums.totals.extend(totals)
                self.completed_sums.turnover.extend(turnover)

    def _enter(self, row: Staged, book: FillBook) -> None:
        try:
            if isinstance(row.report, Bust):
                outcome = book.later_bust(row.report, self._known, self._rights)
            else:
                # Without the permission, the only internal fills that were staged are dust.
                is_dust = row.report.internal and row.report.validity and not row.report.corrects
                rights = self._rights._replace(may_adjust=True) if is_dust else self._rights
                if is_dust and row.line not in self._adjusting_lines:
                    rights = rights._replace(approved=frozenset())
                outcome = book.fill(row.report, self._known, rights)
        except NeedsApproval as needs:
            self.held.append(needs)
            if len(self.held) > MAX_BATCH:
                raise TooLarge(
                    f"at most {MAX_BATCH:,} adjustments can wait for a second person at a time"
                ) from None
        except Refused as refused:
            more = self._about_conflict(row, refused) if isinstance(refused, Conflict) else ""
            self.faults.add(row.line, Refused(refused.message + more, refused.field))
        else:
            self.busts += outcome == "busted"

    def _about_conflict(self, row: Staged, conflict: Conflict) -> str:
        where = ", by another line" if row.repeats_a_line else ""
        if self._file.shared_ids == "resent":
            return where
        if row.repeats_a_line:
            return f"{where}; if rows with one id are partial fills, give --shared-ids partial"
        if conflict.field.endswith("_ccy"):
            return "; if ids are unique only within a pair, give --shared-ids pairs"
        return ""

    def _relied_on(self, known: rules.FillContext) -> object:
        owners = [*known.by_name.items(), *known.by_credential.items()]
        users = {name: user for name, user in owners if user.id in self._user_ids}
        return users, known.holidays, known.lags


def copy_orders() -> None:
    """So that Postgres knows every order that the file can name. It commits apart from the import."""
    threads.single_flight(lambda: archive.copy_orders(_COPY_SECONDS)).result()


@contextmanager
def _on_indexes() -> Iterator[None]:
    """The statistics know nothing of the rows that this transaction has added."""
    with connection.cursor() as cursor:
        cursor.execute("SET LOCAL enable_seqscan = off; SET LOCAL plan_cache_mode = force_generic_plan")
        yield
        cursor.execute("SET LOCAL enable_seqscan TO DEFAULT")
