"""Columns that hold no term of a fill, and yet can change what a row is. None of them is ever ignored."""

import re
from collections.abc import Callable
from enum import Flag, auto

from common.errors import Refused
from positions.rules.symbols import NotSpot


class RowFlag(Flag):
    NONE = 0
    FORWARD = auto()  # it needs a value date
    CANCELS = auto()  # it undoes another row
    PARTLY_FILLED = auto()
    NOT_FILLED = auto()  # or no longer so
    SWAP = auto()  # it needs a far leg


Qualifier = Callable[[str, str], RowFlag]

_NOTHING = re.compile(r"[-+0.,\s]*|n/?a|none|null|\\N", re.IGNORECASE).fullmatch
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_OTHER_PRODUCT = re.compile(
    r"(fx)?(opt(ion)?s?|fut(ure)?s?)|fop|call|put|vanilla|barrier|perp(etual)?s?|cfds?|derivatives?|warrants?|war"
    r"|stk|stocks?|shares?|equit(y|ies)|etfs?|bonds?|deposits?|withdraw(al)?s?|transfers?|dividends?|interest"
    r"|funding|staking|rewards?|airdrop|balance|credit|fees?|loan|send|receive"
).fullmatch
_FORWARD = re.compile(r"(fx)?(forwards?|fwd|outright|ndf)").fullmatch
_CANCEL = re.compile(r"cancel.*|bust(ed)?|revers(al|ed?)|void(ed)?|deleted?").fullmatch
_CORRECTION = re.compile(r"correct.*|amend.*").fullmatch
_NO_TRADE = re.compile(
    r"cancel|reject|bust|void|delet|expir|fail|revers|un(fill|exec)|not.?(fill|exec)", re.I
)
_TRADED = re.compile(
    r"fill|exec|done|complet|settle|confirm|match|closed|book|succe|trade|dealt|verif|affirm|clear|allocat"
    r"|amended|accepted|approved|processed|posted"
    r"|^(ok|valid|final|y|yes|t|true|2)$",
    re.IGNORECASE,
)
_SPOT_TENOR = re.compile(r"sp|spt|spot|t\+2", re.IGNORECASE).fullmatch


def _kind(text: str, field: str) -> RowFlag:
    words = [word.lower() for word in _WORD.findall(text)]
    if any(map(_OTHER_PRODUCT, words)):
        raise NotSpot(text, field)
    if any(map(_CORRECTION, words)):
        raise Refused(
            f"{text!r:.70} amends a fill; name that in a column corrects, and clear this cell", field
        )
    # "Immediate or cancel" is a kind of order.
    cancels = any(map(_CANCEL, words)) and not {"immediate", "good"} & set(words)
    kind = (
        RowFlag.SWAP
        if "swap" in text.lower()
        else RowFlag.FORWARD
        if any(map(_FORWARD, words))
        else RowFlag.NONE
    )
    return kind | (RowFlag.CANCELS if cancels else RowFlag.NONE)


def _status(text: str, field: str) -> RowFlag:
    if not text:
        return RowFlag.NONE
    if _NO_TRADE.search(text):
        return RowFlag.NOT_FILLED
    if "part" in text.lower():
        return RowFlag.PARTLY_FILLED
    return RowFlag.NONE if _TRADED.search(text) else RowFlag.NOT_FILLED


def _cancelled(text: str, field: str) -> RowFlag:
    return RowFlag.NONE if _NOTHING(text) or text.lower() in ("n", "no", "f", "false") else RowFlag.NOT_FILLED


def _tenor(text: str, field: str) -> RowFlag:
    return RowFlag.NONE if _NOTHING(text) or _SPOT_TENOR(text) else RowFlag.FORWARD


def _points(text: str, field: str) -> RowFlag:
    return RowFlag.NONE if _NOTHING(text) else RowFlag.FORWARD


def _only_of(kind: str, *, even_zero: bool = False) -> Qualifier:
    def check(text: str, field: str) -> RowFlag:
        if text if even_zero else not _NOTHING(text):
            raise NotSpot(kind, field, f"{text!r:.70} here marks {kind}, which is no single exchange")
        return RowFlag.NONE

    return check


derivative = _only_of("an option or a future")

# A heading's key -> its role, and the reader of its cells.
_BY_HEADING: list[tuple[str, str, Qualifier]] = [
    (r"(order|trade|deal|fill|exec|execution|transaction|ord)?(status|state)", "status", _status),
    (r"(is)?(cancell?ed|busted|void(ed)?|deleted)", "status", _cancelled),
    (
        r"product|kind|category|class|assetcategory|assetclass|"
        r"(product|deal|security|sec|asset|instrument|inst|contract|trade|transaction|trans|txn|exec|market)?type",
        "kind of trade",
        _kind,
    ),
    (r"strike(price|rate|px)?|putcall|callput|putorcall|optiontype", "sign of an option", derivative),
    (r"expir(y|ation)(date)?|contractmonth|maturitymonthyear", "sign of a derivative", derivative),
    (r"far(leg)?(value)?(date|amount|qty|quantity|rate|price)", "sign of a swap", _only_of("a swap")),
    (r"clos(e|ing)time", "sign of a closed position", _only_of("a position that was opened and closed")),
    (r"reali[sz]edprofit", "sign of a future", _only_of("a future", even_zero=True)),
    (r"tenor|settltype", "tenor", _tenor),
    (r"(last)?(forward|fwd)(points|pts|pips)|points", "forward points", _points),
    (r".*(val(ue)?|settl.*|matur.*|deliv.*)(date|day|dt).*", "sign of a value date", _points),
]


def of_heading(key: str) -> tuple[str, Qualifier] | None:
    return next(((role, read) for pattern, role, read in _BY_HEADING if re.fullmatch(pattern, key)), None)
