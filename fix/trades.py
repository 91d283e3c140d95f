"""A venue's report of a fill, a correction or a bust, on its way to being booked."""

import hashlib
from datetime import date

import msgspec
from msgspec.structs import replace

from common.errors import Refused
from fix import execution_reports
from fix.directory import Directory
from fix.protocol.logs import STATED_ONCE
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from positions.rules.fills import fill_terms
from positions.rules.fills.fill_book import Bust, Report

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
    order_id: str = ""  # what its order is on record under, if the gateway knows
    # Of its order. Only a trade that an earlier release stored has these in place of an overlay.
    currency: str = ""
    settle_date: date | None = None
    overlay: dict[str, str] = {}  # as `trade_fields.trades_in` gives it

    @property
    def actor(self) -> str:
        return f"fix:{self.venue}:{'drop-copy' if self.is_copy else self.comp_id}"

    @property
    def fields(self) -> dict[str, str]:
        of_order = {
            Tag.CURRENCY: self.currency,
            Tag.SETTL_DATE: f"{self.settle_date:%Y%m%d}" if self.settle_date else "",
        }
        return of_order | Message(self.raw).fields | self.overlay

    def digest(self) -> str:
        message = Message(self.raw)
        day = message.get(Tag.TRADE_DATE) or message.get(Tag.TRANSACT_TIME)[:8]
        facts = [self.venue, self.user, day, *map(message.get, _SUBSTANCE)]
        facts += filter(None, [self.overlay.get(Tag.EXEC_ID)])
        return hashlib.sha256(msgspec.json.encode(facts)).hexdigest()

    def read(self, directory: Directory) -> Report:
        message = Message(self.raw)
        if not self.user:
            names = ", ".join(execution_reports.comp_ids(message))
            raise Refused(f"no credential at this venue has any of the comp ids {names!r:.200}")
        if twice := message.repeated & STATED_ONCE:
            raise Refused(f"tag {min(twice)} is repeated")
        trader = directory.trader(self.venue, [self.comp_id])
        owner = {
            "user": self.user,
            "credential_id": trader.credential_id if trader and trader.user == self.user else None,
            "venue_name": self.venue,
            "comp_id": self.comp_id,
        }
        dialect = directory.dialect(self.venue)
        report = execution_reports.read_trade(self.fields, owner, dialect, directory.decimals)
        if not isinstance(report, Bust) and fill_terms.is_unknown_ndf(report, directory.forward_terms):
            report = fill_terms.as_deliverable(report)
        return with_order(report, self.order_id) if self.order_id else report


def with_order(report: Report, order_id: str | None) -> Report:
    return (
        report._replace(order_id=order_id) if isinstance(report, Bust) else replace(report, order_id=order_id)
    )


encode = msgspec.msgpack.Encoder().encode
decode = msgspec.msgpack.Decoder(Trade).decode
