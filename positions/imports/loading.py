"""Booking a whole file: staged, and then stored unseen, all without a lock that others need."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import date

from django.db import IntegrityError, connection

from common import errands, statements
from common.errors import Conflict, Forbidden, Refused
from common.tables import Faults
from positions.fills import named_orders, storing
from positions.fills.context import Place
from positions.imports import staging
from positions.imports.reports import FillFile
from positions.imports.staging import Staged
from positions.orders import copying
from positions.rules import fills as rules
from positions.rules.booking import Book, Bust, Entry, Report, Rights

__all__ = ["Load", "Overtaken", "Progress", "Rights"]

_COPY_SECONDS = 600
_PROGRESS_EVERY = 10_000

Progress = Callable[[int, int], None]  # lines read, of how many


class Overtaken(Exception):
    """Another change has come between, so the file must be stored afresh."""


class Load:
    def __init__(self, file: FillFile, known: rules.Context, rights: Rights) -> None:
        self._file = file
        self._known = known
        self._rights = rights
        self._user_ids: set[int] = set()
        self.faults = Faults(file.headings)
        self.staged = self.fills = self.new = self.corrections = self.busts = 0
        self.names_orders = False
        # For each user, an example and the count.
        self.possible_duplicates: dict[int, tuple[Entry, Entry]] = {}
        self.duplicate_counts: Counter[int] = Counter()

    @property
    def owners(self) -> dict[int, rules.Owner]:
        return {user.id: user for user in self._known.by_name.values() if user.id in self._user_ids}

    @property
    def bears_on_orders(self) -> bool:
        return bool(self.names_orders or self.corrections or self.busts)

    def stage(self, progress: Progress) -> None:
        self.staged = staging.stage(self._rows(progress))

    def store(self, number: int, today: date) -> None:
        """Under the import's number. Nobody sees the rows until the transaction commits."""
        self.corrections = self.busts = 0
        self.possible_duplicates, self.duplicate_counts = {}, Counter()
        if self.names_orders:
            _copy_orders()
        self.new = staging.insert_plain(number, today, names_orders=self.names_orders)
        if self.new == self.staged:
            return
        owners = self.owners
        with closing(staging.remaining({user.id: user.name for user in owners.values()})) as chunks:
            for chunk in chunks:
                self._book(chunk, owners, number, today)
        if self.bears_on_orders and not self.names_orders:
            _copy_orders()

    def require_unchanged(self, now_known: rules.Context) -> None:
        """`now_known` is the settings as they are now, which may be minutes after staging."""
        if self._relied_on(now_known) != self._relied_on(self._known):
            raise Conflict("a user or a holiday was changed while the file was read; import it again")

    def _rows(self, progress: Progress) -> Iterator[staging.Row]:
        for count, (line, report) in enumerate(self._file.reports(self.faults), 1):
            try:
                yield self._row(line, report)
            except Refused as refused:
                self.faults.add(line, refused)
            if not count % _PROGRESS_EVERY:
                progress(line, self._file.line_count)
        progress(self._file.line_count, self._file.line_count)

    def _row(self, line: int, report: Report) -> staging.Row:
        if isinstance(report, Bust):
            user = rules.owner(report.user, report.credential_id, self._known)
            self._user_ids.add(user.id)
            return staging.bust_row(line, report, user.id, report.venue_name or user.venue)
        resolved = rules.resolve(report, self._known)
        if report.internal and not self._rights.may_adjust:
            raise Forbidden("an internal fill needs the permission to adjust a position", "internal")
        # Even a new one: the real fill would later be taken for known, and never count.
        if not report.validity and not self._rights.may_bust:
            raise Forbidden("an invalid fill needs the permission to bust a fill", "validity")
        self._user_ids.add(resolved.user_id)
        self.fills += 1
        self.names_orders = self.names_orders or bool(report.order_id)
        return staging.fill_row(line, report, resolved)

    def _book(self, chunk: list[Staged], owners: dict[int, rules.Owner], number: int, today: date) -> None:
        with _on_indexes():
            (stored,) = statements.run(storing.reading((row.user_id, row.report) for row in chunk))
            book = Book(storing.entries(stored), today)
            book.orders = named_orders.find(
                {
                    (Place(row.user_id, owners[row.user_id].path[0]), row.report.order_id)
                    for row in chunk
                    if not isinstance(row.report, Bust) and row.report.order_id
                }
            )
            for row in chunk:
                self._enter(row, book)
            try:
                _, voided = storing.written(*statements.run(storing.writing(book, f"ARRAY[{number:d}]")))
            except IntegrityError:
                raise Overtaken from None
        if voided != len(storing.stored_and_voided(book)):
            raise Overtaken
        self.new += len(book.added)
        self.corrections += sum(bool(fill.corrects) for fill in book.added)
        for pair in book.possible_duplicates:
            self.possible_duplicates.setdefault(pair[0].user_id, pair)
            self.duplicate_counts[pair[0].user_id] += 1

    def _enter(self, row: Staged, book: Book) -> None:
        try:
            if isinstance(row.report, Bust):
                outcome = book.later_bust(row.report, self._known, self._rights)
            else:
                outcome = book.fill(row.report, self._known, self._rights)
        except Refused as refused:
            where = ", by another line" if row.repeats_a_line and isinstance(refused, Conflict) else ""
            self.faults.add(row.line, Refused(refused.message + where, refused.field))
        else:
            self.busts += outcome == "busted"

    def _relied_on(self, known: rules.Context) -> object:
        owners = [*known.by_name.items(), *known.by_credential.items()]
        return {name: user for name, user in owners if user.id in self._user_ids}, known.holidays


def _copy_orders() -> None:
    """So that Postgres knows every order that the file can name. It commits apart from the import."""
    errands.start(object(), lambda: copying.copy_orders(_COPY_SECONDS)).result()


@contextmanager
def _on_indexes() -> Iterator[None]:
    """The statistics know nothing of the rows that this transaction has added."""
    with connection.cursor() as cursor:
        cursor.execute("SET LOCAL enable_seqscan = off; SET LOCAL plan_cache_mode = force_generic_plan")
        yield
        cursor.execute("SET LOCAL enable_seqscan TO DEFAULT")
