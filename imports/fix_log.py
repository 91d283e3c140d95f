"""Fills, corrections and busts in a FIX log."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import Any

from msgspec.structs import asdict

from common.amounts import parse_number, plain
from common.errors import Refused
from common.tables import Faults
from common.tables.text import Text
from fix import execution_reports, venues
from fix.dialects import order_tracker
from fix.dialects.order_tracker import OrderTracker
from fix.dialects.trade_fields import Progress
from fix.execution_reports import Dialect
from fix.products import swap_fields
from fix.protocol.logs import messages
from fix.protocol.messages import Fields, Message
from fix.protocol.tags import Tag
from fix.protocol.values import ORDERS_AND_REPLACES, CommType, ExecType, MiscFeeBasis, MsgType
from fix.records import stored_fills
from fix.trades import with_order
from imports.fill_file import NO_IDENTITY, Bust, Read, Report
from imports.read_context import ReadContext, new_fill
from positions import calendar
from positions.orders import fix_orders
from positions.rules.fills.deals import Deal, Disagrees, Fee
from positions.rules.legs import Legs
from positions.rules.orders import session_ids
from positions.rules.symbols import NotSpot

_MAX_KINDS_NOTED = 12
_OF_ORDERS = (
    *ORDERS_AND_REPLACES,
    MsgType.QUOTE_REQUEST,
    MsgType.QUOTE,
    MsgType.EXECUTION_REPORT,
    MsgType.TRADE_CAPTURE_REPORT,
)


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
        defined = venues.stored()
        self._dialects = {name: venue.behaviour().dialect() for name, venue in defined.items()}
        self._inline = {name for name, venue in defined.items() if venue.listen}
        # No query can run while the file is staged.
        self._record_ids = fix_orders.with_suffixes(calendar.today() - timedelta(days=1))
        self._traded = {
            name: stored_fills.traded_by_order(name)
            for name, dialect in self._dialects.items()
            if dialect.fills_from == "cumulative"
        }
        self._sessions: dict[str, str] = {}  # -> its venue
        self._tracker = OrderTracker(self._booked)
        self.line_count = text.line_count
        self.headings: Mapping[str, str] = execution_reports.TAGS
        self.notes = text.notes

    def reports(self, faults: Faults) -> Iterator[Read]:
        skipped: Counter[str] = Counter()
        has_trades = False
        for number, line in enumerate(self._text.lines(), 1):
            try:
                for message in messages(line):
                    if not (overlays := self._trades_in(number, message)):
                        skipped[message.msg_type[:2]] += 1
                    for overlay in overlays:
                        has_trades = True
                        yield number, self._report(number, message, message.fields | overlay), NO_IDENTITY
            except Disagrees as refused:
                mend = "give --lot-size, or the venue's symbols in the settings, if 32 counts contracts"
                faults.add(number, Refused(f"{refused.message}; mend the message, or {mend}", refused.field))
            except Refused as refused:
                self._context.refuse(number, refused, faults)
        self._require_accounted(faults, has_trades=has_trades)
        if skipped:
            kinds = ", ".join(
                f"{count:,} of 35={kind}" for kind, count in skipped.most_common(_MAX_KINDS_NOTED)
            )
            self.notes.append(f"Skipped {skipped.total():,} messages that are no fills: {kinds}.")
        self.notes += self._context.finish(faults)

    def _trades_in(self, line: int, message: Message) -> list[dict[str, str]]:
        if message.msg_type not in _OF_ORDERS:
            return []
        if (
            message.get(Tag.EXEC_TYPE) in (ExecType.PARTIAL_FILL, ExecType.FILL)
            and execution_reports.kind_of(message.fields) == "other"
        ):
            self._context.remark(
                line, "a report of 150=1 or 2 without a quantity is taken for an acknowledgement"
            )
        sender, target = message.get(Tag.SENDER_COMP_ID), message.get(Tag.TARGET_COMP_ID)
        venue = sender
        with suppress(Refused):
            venue = self._venues.get(self._owner(message)["credential_id"]) or sender
        session = "|".join(sorted((sender, target)))
        self._sessions[session] = venue
        return self._tracker.take(message, session, self._dialects.get(venue, Dialect()), line)

    def _booked(self, session: str, report: Fields) -> Progress:
        venue = self._sessions[session]
        traded = self._traded[venue].get(execution_reports.venue_order_id(report), {})
        return order_tracker.progress_of(traded, report, self._dialects[venue])

    def _require_accounted(self, faults: Faults, *, has_trades: bool) -> None:
        mend = "if the venue reports fills otherwise, set its fills_from or preset; else complete the log"
        for order in self._tracker.unaccounted():
            what = f"{plain(order.unaccounted)} of order {order.name!r:.70} is filled"
            faults.add(order.line, Refused(f"{what}, and no fill accounts for that; {mend}"))
        if (earlier := self._tracker.filled_earlier) and not has_trades and not earlier.unaccounted:
            faults.add(
                earlier.line,
                Refused(f"order {earlier.name!r:.70} is filled, but the log has no fill; {mend}"),
            )

    def _report(self, line: int, message: Message, fields: dict[str, str]) -> Report:
        if self._context.options.spot_only and swap_fields.is_swap(fields):
            raise NotSpot("swap")
        owner = self._owner(message)
        venue = self._venues.get(owner["credential_id"]) or message.get(Tag.SENDER_COMP_ID)
        if lot := self._context.options.lot_size:
            # A venue's own lot sizes come first.
            fields[Tag.CONTRACT_MULTIPLIER] = str(lot)
        legs = partial(self._legs, line, message)
        report = execution_reports.read_trade(
            fields, owner, self._dialects.get(venue, Dialect()), self._context.decimals, legs
        )
        if own := self._record_ids.get(
            (session_ids.sender_of(venue, owner["comp_id"]), report.order_id or "")
        ):
            report = with_order(report, session_ids.of_fill(own, report.trade_date))
        if isinstance(report, Bust) or (report.buy_amt and report.sell_amt):
            return report
        bought, sold = Decimal(report.buy_amt), Decimal(report.sell_amt)
        return new_fill(asdict(report), (report.buy_ccy, bought, report.sell_ccy, sold))

    def _legs(self, line: int, message: Message, deal: Deal, traded: date, is_far: bool) -> Legs:
        if is_far:
            return self._context.legs(line, deal, traded)  # The fees go with the near leg.
        dealt = deal.base if deal.dealt_in_base else deal.quote
        is_absolute = message.get(Tag.COMM_TYPE) in ("", CommType.ABSOLUTE)
        fees = [
            self._fee(
                message.get(Tag.COMMISSION), message.get(Tag.COMM_CURRENCY) or dealt, is_absolute, "fee"
            )
        ]
        for fee in message.group(Tag.MISC_FEE_AMT, Tag.MISC_FEE_CURR, Tag.MISC_FEE_BASIS):
            is_absolute = fee.get(Tag.MISC_FEE_BASIS, MiscFeeBasis.ABSOLUTE) == MiscFeeBasis.ABSOLUTE
            fees.append(
                self._fee(
                    fee[Tag.MISC_FEE_AMT], fee.get(Tag.MISC_FEE_CURR, ""), is_absolute, "137 (MiscFeeAmt)"
                )
            )
        deal.fees = tuple(filter(None, fees))
        return self._context.legs(line, deal, traded)

    def _fee(self, amount: str, currency: str, is_absolute: bool, field: str) -> Fee | None:
        if not amount.strip("-0."):
            return None
        if is_absolute:
            with suppress(Refused):
                return currency.upper()[:20], parse_number(amount)
        if self._context.options.fees:
            raise Refused("is no absolute amount (13=3, or 891=0); import without --fees", field)
        return None

    def _owner(self, message: Message) -> dict[str, Any]:
        sender, target = message.get(Tag.SENDER_COMP_ID), message.get(Tag.TARGET_COMP_ID)
        named: dict[str, Any] = {"user": self._user or None, "credential_id": None, "venue_name": None}
        # What passed the gateway is its session's, whatever else the report names.
        own = [
            name
            for name in (f"{target}/{message.get(Tag.TARGET_SUB_ID)}", target)
            if not self._inline.isdisjoint(self._credentials.get(name, ()))
        ]
        for comp_id in chain(own, execution_reports.comp_ids(message)):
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
