"""Fills, corrections and busts in a FIX drop-copy log."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast

from django.dispatch import Signal

from common.errors import Refused
from common.tables import Faults
from common.tables.text import Text
from positions.imports import executions
from positions.imports.executions import Dialect
from positions.imports.fix_messages import Message, messages
from positions.imports.reports import Report

# Venues are kept above this package. Whoever keeps them answers with a Dialect for each name.
dialects_wanted = Signal()

_MAX_KINDS_NOTED = 12


class FixLog:
    def __init__(
        self, text: Text, user: str, decimals: Mapping[str, int], credentials: Iterable[tuple[int, str, str]]
    ) -> None:
        """`credentials` gives the id, venue and comp id of each."""
        self._text = text
        self._user = user
        self._decimals = decimals
        self._credentials: dict[str, dict[str, int]] = defaultdict(dict)
        for credential_id, venue, comp_id in credentials:
            if comp_id:
                self._credentials[comp_id][venue] = credential_id
        self._venues = {number: venue for ids in self._credentials.values() for venue, number in ids.items()}
        self._dialects: dict[str, Dialect] = {}
        for _, dialects in dialects_wanted.send(FixLog):
            self._dialects |= cast("dict[str, Dialect]", dialects)
        self.line_count = text.line_count
        self.headings: Mapping[str, str] = executions.TAGS
        self.notes = text.notes

    def reports(self, faults: Faults) -> Iterator[tuple[int, Report]]:
        skipped: Counter[str] = Counter()
        for number, line in enumerate(self._text.lines(), 1):
            try:
                for message in messages(line):
                    if report := self._report(message):
                        yield number, report
                    else:
                        skipped[message.get("35", "")[:2]] += 1
            except Refused as refused:
                faults.add(number, refused)
        if skipped:
            kinds = ", ".join(
                f"{count:,} of 35={kind}" for kind, count in skipped.most_common(_MAX_KINDS_NOTED)
            )
            self.notes.append(f"Skipped {skipped.total():,} messages that are no fills: {kinds}.")
        if skipped["AE"]:
            self.notes.append("Trade capture reports (35=AE) are not read: their trades are not booked.")

    def _report(self, message: Message) -> Report | None:
        if message.get("35") != "8" or not executions.is_trade(message):
            return None
        owner = self._owner(message)
        venue = self._venues.get(owner["credential_id"]) or message.get("49", "")
        return executions.read_trade(message, owner, self._dialects.get(venue, Dialect()), self._decimals)

    def _owner(self, message: Message) -> dict[str, Any]:
        sender, target = message.get("49", ""), message.get("56", "")
        named: dict[str, Any] = {"user": self._user or None, "credential_id": None, "venue_name": None}
        for comp_id in executions.comp_ids(message):
            venues = self._credentials.get(comp_id, {})
            if not venues:
                continue
            matching = [venues[name] for name in (sender, target) if name in venues] or list(venues.values())
            if len(matching) == 1:
                return named | {"credential_id": matching[0], "comp_id": comp_id}
            if not self._user:
                raise Refused(f"several credentials have {comp_id!r}, none at {sender!r:.70}", "comp_id")
        if not self._user:
            raise Refused(f"no credential has the comp id {target!r:.70}; add one, or give --user", "comp_id")
        return named | {"venue_name": sender or None, "comp_id": target}
