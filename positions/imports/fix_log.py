"""Fills, corrections and busts in a FIX 4.2 or 4.4 drop-copy log."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from typing import Any

from common.amounts import parse_number
from common.errors import Refused
from common.shapes import Name, Strict, convert
from common.tables import Faults
from common.tables.cells import read_whole_number
from common.tables.text import Text
from positions.imports.deals import SWAP, deal_legs
from positions.imports.fix_messages import Message, messages
from positions.imports.reports import Bust, Report
from positions.imports.times import trade_date_at
from positions.rules.fills import NewFill

_TAGS = {
    "exec_id": "17 (ExecID)",
    "corrects": "19 (ExecRefID)",
    "order_id": "11 (ClOrdID)",
    "currency": "15 (Currency)",
    "price": "31 (LastPx)",
    "quantity": "32 (LastQty)",
    "seq_num": "34 (MsgSeqNum)",
    "venue_name": "49 (SenderCompID)",
    "side": "54 (Side)",
    "symbol": "55 (Symbol)",
    "comp_id": "56 (TargetCompID)",
    "transact_time": "60 (TransactTime)",
    "settle_date": "64 (SettlDate)",
    "trade_date": "75 (TradeDate)",
    "client_id": "109 (ClientID)",
    "exec_type": "150 (ExecType)",
    "security_type": "167 (SecurityType)",
}
_NUMBERS = {field: tag.split()[0] for field, tag in _TAGS.items()}
_SIDES = {"1": "buy", "2": "sell", "5": "sell", "6": "sell"}
# FIX 4.2 says it in ExecTransType (20), and 4.4 in ExecType (150).
_BY_TRANSACTION_TYPE = {"1": "bust", "2": "correction", "3": "status"}
_BY_EXEC_TYPE = {"H": "bust", "G": "correction", "F": "fill", "1": "fill", "2": "fill"}
_SPOT = {"", "0", "SP", "SPOT"}
_MAX_KINDS_NOTED = 12


class _Reference(Strict):
    corrects: Name
    venue_name: Name | None = None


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
        self.line_count = text.line_count
        self.headings: Mapping[str, str] = _TAGS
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
        kind = _kind(message)
        if kind not in ("fill", "correction", "bust"):
            return None
        _check_product(message)
        owner, trade_date = self._owner(message), _trade_date(message)
        corrects = None if kind == "fill" else _required(message, "corrects")
        if kind == "bust":
            named = convert({"corrects": corrects, "venue_name": owner["venue_name"]}, _Reference)
            return Bust(owner["user"], owner["credential_id"], named.venue_name, named.corrects, trade_date)
        if (side := _required(message, "side")) not in _SIDES:
            raise Refused(f"{side!r:.70} is neither buy (1) nor sell (2)", "side")
        quantity, price = (parse_number(_required(message, name), name) for name in ("quantity", "price"))
        dealt = message.get("15", "")
        legs = deal_legs(_required(message, "symbol"), _SIDES[side], quantity, price, dealt, self._decimals)
        fields = {
            "exec_id": _required(message, "exec_id"),
            "trade_date": trade_date,
            "settle_date": _settle_date(message),
            "corrects": corrects,
            "order_id": message.get("11"),
            "client_id": message.get("109"),
            "seq_num": read_whole_number(message["34"], "seq_num") if "34" in message else None,
            "taker": {"Y": True, "N": False}.get(message.get("1057", "")),
        }
        return convert(owner | legs | fields, NewFill)

    def _owner(self, message: Message) -> dict[str, Any]:
        sender, target = message.get("49", ""), message.get("56", "")
        named: dict[str, Any] = {"user": self._user or None, "credential_id": None, "venue_name": None}
        # A shared session names the trader in DeliverToCompID or OnBehalfOfCompID.
        for comp_id in (message.get("128", ""), message.get("115", ""), target, sender):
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


def _kind(message: Message) -> str:
    if message.get("35") != "8":
        return "other"
    exec_type = message.get("150", "")
    kind = _BY_TRANSACTION_TYPE.get(message.get("20", "")) or _BY_EXEC_TYPE.get(exec_type, "other")
    if kind == "other" and not exec_type and message.get("32", "").strip("0."):
        raise Refused("is required in a report with a quantity", "exec_type")
    return kind


def _check_product(message: Message) -> None:
    security_type = message.get("167", "").upper()
    signs = {
        "40=G": message.get("40") == "G",
        f"167={security_type:.20}": "SWAP" in security_type,
        "a second quantity in 192": message.get("192", "").strip("0."),
        "a second settlement date in 193": message.get("193"),
        "several legs in 555": message.get("555", "").lstrip("0") not in ("", "1"),
        "a leg of several in 442": message.get("442") in ("2", "3"),
    }
    if sign := next((sign for sign, shown in signs.items() if shown), ""):
        raise Refused(f"{SWAP} (it has {sign})")
    if security_type in ("OPT", "FUT"):
        raise Refused("an option or a future is no exchange of two currencies", "security_type")


def _trade_date(message: Message) -> date:
    if message.get("75"):
        return _date(message, "trade_date")
    # A resend has a new SendingTime, which could fall on another day and make it a second fill.
    resent = "Y" in (message.get("43"), message.get("97"))
    if time := message.get("60") or message.get("122" if resent else "52"):
        return trade_date_at(time, "transact_time")
    raise Refused("is required, unless there is a TransactTime (60)", "trade_date")


def _settle_date(message: Message) -> date | None:
    if message.get("64"):
        return _date(message, "settle_date")
    if message.get("63", "").upper() not in _SPOT or message.get("167") in ("FXFWD", "FXNDF"):
        raise Refused("is required, since the trade is not for spot", "settle_date")
    return None


def _date(message: Message, field: str) -> date:
    text = _required(message, field)
    if re.fullmatch("[0-9]{8}", text):
        with suppress(ValueError):
            return date.fromisoformat(text)
    raise Refused(f"{text!r:.70} is not a date such as 20170124", field)


def _required(message: Message, field: str) -> str:
    if not (value := message.get(_NUMBERS[field])):
        raise Refused("is required", field)
    return value
