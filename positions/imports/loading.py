"""Booking a whole file: staged without the event log's lock, then stored under it in one step."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

from common.errors import Conflict, Forbidden, NotFound, Refused
from common.tables import Faults
from positions.fills import booking
from positions.imports import staging
from positions.imports.reports import Bust, FillFile, Report
from positions.rules import fills as rules

_PROGRESS_EVERY = 10_000

Progress = Callable[[int, int], None]  # lines read, of how many


@dataclass(frozen=True)
class Rights:
    """What the one who imports may do, so that a file is no way around a permission."""

    within: str = ""
    may_bust: bool = True
    may_adjust: bool = True


class Load:
    def __init__(self, file: FillFile, known: rules.Context, rights: Rights) -> None:
        self._file = file
        self._known = known
        self._rights = rights
        self._user_ids: set[int] = set()
        self.faults = Faults(file.headings)
        self.staged = self.fills = self.new = self.corrections = self.busts = 0

    def stage(self, progress: Progress) -> None:
        self.staged = staging.stage(self._rows(progress))

    def store(self, seq: int, now_known: rules.Context) -> None:
        """Under the lock. `now_known` is the settings as they are now, which may be minutes after staging."""
        if self._relied_on(now_known) != self._relied_on(self._known):
            raise Conflict("a user or a holiday was changed while the file was read; import it again")
        self.new = staging.insert_new(seq)
        if self.new == self.staged:
            return
        names = {user.id: user.name for user in self._known.by_name.values()}
        with closing(staging.remaining(seq, names)) as remaining:
            for line, report, repeats in remaining:
                try:
                    self._book(report, seq)
                except Refused as refused:
                    where = ", by another line" if repeats and isinstance(refused, Conflict) else ""
                    self.faults.add(line, Refused(refused.message + where, refused.field))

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
        return staging.fill_row(line, report, resolved)

    def _book(self, report: Report, seq: int) -> None:
        if isinstance(report, Bust):
            busted, corrected = self._bust(report, seq), False
        else:
            outcome = booking.book_one(report, self._known, seq)
            busted, corrected = outcome == "busted", outcome == "booked"
        if (busted or corrected) and not self._rights.may_bust:
            raise Forbidden("a bust or a correction needs the permission to bust a fill")
        self.busts += busted
        self.corrections += corrected
        self.new += corrected

    def _bust(self, bust: Bust, seq: int) -> bool:
        user = rules.owner(bust.user, bust.credential_id, self._known)
        fill = booking.referred_to(user.id, bust.venue_name or "", bust.exec_id, bust.trade_date)
        if fill is None or fill.trade_date > bust.trade_date:
            raise NotFound(f"there is no fill {bust.exec_id!r} to bust; import it first", "corrects")
        return booking.void(fill, seq)

    def _relied_on(self, known: rules.Context) -> object:
        owners = [*known.by_name.items(), *known.by_credential.items()]
        return {name: user for name, user in owners if user.id in self._user_ids}, known.holidays
