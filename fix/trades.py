"""A venue's report of a fill, a correction or a bust, on its way to being booked."""

import hashlib
from datetime import date

import msgspec
from msgspec.structs import replace

from common.errors import NotFound, Refused
from fix import execution_reports
from fix.directory import Directory
from fix.inline.live_orders import EndedOrder
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from positions.fills import booking
from positions.models import Fill
from positions.rules.fills.fill_book import Bust, Report
from positions.rules.fills.fill_terms import NewFill

# What a resend, or the copy of a report, has in common with it.
_SUBSTANCE = (
    Tag.MSG_TYPE,
    Tag.EXEC_ID,
    Tag.EXEC_REF_ID,
    Tag.EXEC_TRANS_TYPE,
    Tag.ORDER_ID,
    Tag.CUM_QTY,
    Tag.EXEC_TYPE,
    Tag.SYMBOL,
    Tag.SECURITY_ID,
    Tag.SIDE,
    Tag.LAST_QTY,
    Tag.LAST_PX,
    Tag.TRADE_REPORT_TRANS_TYPE,
    Tag.TRADE_REPORT_ID,
    Tag.TRADE_ID,
)


class Trade(msgspec.Struct, array_like=True):
    """Stored as an array, so a new field goes last and has a default."""

    venue: str
    comp_id: str
    user: str  # empty if no credential has the comp id
    raw: bytes
    is_copy: bool = False
    # Of its order, if the gateway knows it.
    order_id: str = ""
    currency: str = ""
    settle_date: date | None = None

    @property
    def actor(self) -> str:
        return f"fix:{self.venue}:{'drop-copy' if self.is_copy else self.comp_id}"

    def under(self, order: EndedOrder | None) -> "Trade":
        if order is None:
            return self
        return replace(self, order_id=order.order_id, currency=order.currency, settle_date=order.settle_date)

    def digest(self) -> str:
        message = Message(self.raw)
        day = message.get(Tag.TRADE_DATE) or message.get(Tag.TRANSACT_TIME)[:8]
        facts = [self.venue, self.user, day, *map(message.get, _SUBSTANCE)]
        return hashlib.sha256(msgspec.json.encode(facts)).hexdigest()

    def read(self, directory: Directory) -> Report:
        message = Message(self.raw)
        if not self.user:
            names = ", ".join(execution_reports.comp_ids(message.fields))
            raise Refused(f"no credential at this venue has any of the comp ids {names!r:.200}")
        if twice := message.repeated & execution_reports.STATED_ONCE:
            raise Refused(f"tag {min(twice)} is repeated")
        of_order = {
            Tag.CURRENCY: self.currency,
            Tag.SETTL_DATE: f"{self.settle_date:%Y%m%d}" if self.settle_date else "",
        }
        trader = directory.trader(self.venue, [self.comp_id])
        owner = {
            "user": self.user,
            "credential_id": trader.credential_id if trader and trader.user == self.user else None,
            "venue_name": self.venue,
            "comp_id": self.comp_id,
        }
        dialect = directory.dialect(self.venue)
        report = execution_reports.read_trade(of_order | message.fields, owner, dialect, directory.decimals)
        if isinstance(report, NewFill) and self.order_id:
            return replace(report, order_id=self.order_id)
        return report


def book(report: Report, *, actor: str, reason: str = "") -> None:
    if not isinstance(report, Bust):
        booking.book([report], actor=actor, reason=reason)
        return
    # A bust is dated as itself, not as its fill.
    named = Fill.objects.filter(
        user__name=report.user,
        venue_name__iexact=report.venue_name,
        exec_id=report.exec_id,
        trade_date__lte=report.trade_date,
    )
    if (fill := named.order_by("-trade_date").first()) is None:
        raise NotFound(f"there is no fill {report.exec_id!r} to bust", "corrects")
    user = report.user or ""
    booking.bust(user, fill.exec_id, fill.trade_date, venue_name=fill.venue_name, actor=actor, reason=reason)


encode = msgspec.msgpack.Encoder().encode
decode = msgspec.msgpack.Decoder(Trade).decode
