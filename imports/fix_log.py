"""Fills, corrections and busts in a FIX drop-copy log."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from decimal import Decimal
from functools import cached_property, partial
from typing import Any

from msgspec.structs import asdict

from common.amounts import parse_number
from common.errors import Refused
from common.tables import Faults
from common.tables.text import Text
from fix import execution_reports, venues
from fix.execution_reports import Dialect
from fix.protocol.tags import Tag
from fix.protocol.values import CommType, ExecType, MsgType
from imports.fill_file import NO_IDENTITY, Bust, Read, Report
from imports.fix_messages import Message, messages
from imports.read_context import ReadContext, new_fill
from positions.rules.fills.deals import Deal, Disagrees, Fee
from positions.rules.legs import Legs

_MAX_KINDS_NOTED = 12


class FixLog:
    layout = "a FIX log"
    shared_ids = "resent"

    def __init__(self, text: Text, context: ReadContext, credentials: Iterable[tuple[int, str, str]]) -> None:
        """`credentials` gives the id, venue and comp id of each."""
        self._text = text
        self._user = context.user
        self._context = context
        self.roles: list[tuple[str, str]] = []
        self._credentials: dict[str, dict[str, int]] = defaultdict(dict)
        for credential_id, venue, comp_id in credentials:
            if comp_id:
                self._credentials[comp_id][venue] = credential_id
        self._venues = {number: venue for ids in self._credentials.values() for venue, number in ids.items()}
        self._dialects = venues.dialects()
        self.line_count = text.line_count
        self.headings: Mapping[str, str] = execution_reports.TAGS
        self.notes = text.notes

    def reports(self, faults: Faults) -> Iterator[Read]:
        skipped: Counter[str] = Counter()
        for number, line in enumerate(self._text.lines(), 1):
            try:
                for message in messages(line):
                    if report := self._report(number, message):
                        yield number, report, NO_IDENTITY
                    else:
                        skipped[message.get(Tag.MSG_TYPE, "")[:2]] += 1
            except Disagrees as refused:
                mend = "give --lot-size, or the venue's symbols in the settings, if 32 counts contracts"
                faults.add(number, Refused(f"{refused.message}; mend the message, or {mend}", refused.field))
            except Refused as refused:
                self._context.refuse(number, refused, faults)
        if skipped:
            kinds = ", ".join(
                f"{count:,} of 35={kind}" for kind, count in skipped.most_common(_MAX_KINDS_NOTED)
            )
            self.notes.append(f"Skipped {skipped.total():,} messages that are no fills: {kinds}.")
        self.notes += self._context.finish(faults)

    def _report(self, line: int, message: Message) -> Report | None:
        kind = execution_reports.kind_of(message)
        if kind in ("status", "other"):
            return None
        if (
            kind == "fill"
            and message.get(Tag.EXEC_TYPE) in (ExecType.PARTIAL_FILL, ExecType.FILL)
            and not message.get(Tag.LAST_QTY, "").strip("0.")
        ):
            self._context.remark(
                line, "a report of 150=1 or 2 without a quantity is taken for an acknowledgement"
            )
            return None
        if (
            kind == "fill"
            and message[Tag.MSG_TYPE] == MsgType.TRADE_CAPTURE_REPORT
            and not self._executed.isdisjoint(_likenesses(message))
        ):
            self._context.remark(line, "a trade capture report repeats an execution report, and is skipped")
            return None
        owner = self._owner(message)
        venue = self._venues.get(owner["credential_id"]) or message.get(Tag.SENDER_COMP_ID, "")
        dialect = self._dialects.get(venue, Dialect())
        if lot := self._context.options.lot_size:
            # A venue's own lot sizes come first.
            message = message | {Tag.CONTRACT_MULTIPLIER: str(lot)}
        legs = partial(self._legs, line, message)
        report = execution_reports.read_trade(message, owner, dialect, self._context.decimals, legs)
        if isinstance(report, Bust) or (report.buy_amt and report.sell_amt):
            return report
        bought, sold = Decimal(report.buy_amt), Decimal(report.sell_amt)
        return new_fill(asdict(report), (report.buy_ccy, bought, report.sell_ccy, sold))

    def _legs(self, line: int, message: Message, deal: Deal, traded: date) -> Legs:
        if message.get(Tag.COMMISSION, "").strip("-0."):
            deal.fees = self._commission(message, deal)
        return self._context.legs(line, deal, traded)

    def _commission(self, message: Message, deal: Deal) -> tuple[Fee, ...]:
        dealt = deal.base if deal.dealt_in_base else deal.quote
        if message.get(Tag.COMM_TYPE, CommType.ABSOLUTE) == CommType.ABSOLUTE:
            with suppress(Refused):
                return (
                    (
                        message.get(Tag.COMM_CURRENCY, dealt).upper()[:20],
                        parse_number(message[Tag.COMMISSION]),
                    ),
                )
        if self._context.options.fees:
            raise Refused("is no absolute amount (13=3); import without --fees", "fee")
        return ()

    @cached_property
    def _executed(self) -> set[int]:
        """A venue may report a trade both ways, under two ids."""
        found: set[int] = set()
        for line in self._text.lines():
            with suppress(Refused):
                for message in messages(line) if "35=8" in line else ():
                    if (
                        message.get(Tag.MSG_TYPE) == MsgType.EXECUTION_REPORT
                        and execution_reports.kind_of(message) == "fill"
                    ):
                        found.update(_likenesses(message))
        return found

    def _owner(self, message: Message) -> dict[str, Any]:
        sender, target = message.get(Tag.SENDER_COMP_ID, ""), message.get(Tag.TARGET_COMP_ID, "")
        named: dict[str, Any] = {"user": self._user or None, "credential_id": None, "venue_name": None}
        for comp_id in execution_reports.comp_ids(message):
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


def _likenesses(message: Message) -> list[int]:
    """A trade's terms with its order and time, if it has either."""
    terms = [message.get(tag, "") for tag in (Tag.SYMBOL, Tag.SIDE)]
    terms += [
        text.rstrip("0").rstrip(".") if "." in text else text
        for text in (message.get(Tag.LAST_QTY, ""), message.get(Tag.LAST_PX, ""))
    ]
    return (
        [hash((*terms, message.get(Tag.ORDER_ID), message.get(Tag.TRANSACT_TIME, "")[:17]))]
        if {Tag.ORDER_ID, Tag.TRANSACT_TIME} & message.keys()
        else []
    )
