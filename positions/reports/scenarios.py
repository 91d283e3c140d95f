"""Named moves of rates: some from history, and those that users have saved."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from django.db import transaction

from common import events, names
from common.access import Caller
from common.amounts import plain
from common.errors import Conflict, NotFound, Refused
from common.shapes import CURRENCY_PATTERN
from positions.models import Scenario
from positions.rules import rate_moves
from positions.rules.rate_moves import Move
from rates import table

SAVED, DELETED = "scenario.saved", "scenario.deleted"

# In percent against USD, between the European Central Bank's reference rates of the two dates.
_FROM_HISTORY = (
    (
        "The franc, January 2015",
        "2015-01-14 to 2015-01-15",
        "AUD +1.75 BRL +0.64 CAD +1.11 CHF +16.16 CNY +0.06 CZK +0.82 DKK -0.52 EUR -0.57 GBP +0.48 "
        "HKD +0.03 HUF -1.32 IDR +0.71 ILS +0.88 INR +0.66 JPY +0.16 KRW +0.60 MXN +1.08 MYR +0.93 "
        "NOK +1.01 NZD +1.88 PHP +0.06 PLN -0.90 RON -0.65 RUB +2.72 SEK -0.15 SGD +1.00 THB +0.12 "
        "TRY +0.31 ZAR +0.45",
    ),
    (
        "Sterling, June 2016",
        "2016-06-23 to 2016-06-27",
        "AUD -2.11 BRL -1.52 CAD -2.31 CHF -2.17 CNY -1.02 CZK -3.75 DKK -3.40 EUR -3.43 GBP -11.31 "
        "HKD -0.01 HUF -4.67 IDR -1.94 ILS -1.90 INR -0.96 JPY +3.98 KRW -3.32 MXN -4.05 MYR -2.74 "
        "NOK -4.51 NZD -2.23 PHP -1.77 PLN -5.70 RON -3.53 RUB -1.87 SEK -4.48 SGD -1.52 THB -0.30 "
        "TRY -2.52 ZAR -5.67",
    ),
    (
        "The crash of October 2008",
        "2008-10-03 to 2008-10-27",
        "AUD -21.40 BRL -10.12 CAD -15.97 CHF -2.35 CNY -0.06 CZK -9.47 DKK -9.83 EUR -9.93 GBP -12.47 "
        "HKD +0.26 HUF -18.22 IDR -13.88 ISK -53.89 JPY +12.90 KRW -14.63 MXN -14.49 MYR -3.17 NOK -15.28 "
        "NZD -18.25 PHP -4.81 PLN -19.58 RON -5.56 RUB -5.30 SEK -13.45 SGD -4.05 THB -1.68 TRY -22.22 "
        "ZAR -23.29",
    ),
    (
        "The lira, August 2018",
        "2018-08-09 to 2018-08-13",
        "AUD -1.92 BRL -3.00 CAD -0.88 CHF -0.13 CNY -0.99 CZK -1.97 DKK -1.60 EUR -1.64 GBP -0.97 "
        "HUF -2.76 IDR -1.27 ILS -0.50 INR -1.96 ISK -1.48 JPY +0.49 KRW -1.37 MXN -3.21 MYR -0.42 "
        "NOK -1.49 NZD -1.15 PHP -0.81 PLN -2.16 RON -1.84 RUB -2.86 SEK -1.84 SGD -0.91 THB -0.63 "
        "TRY -21.66 ZAR -6.06",
    ),
    (
        "The dash for dollars, March 2020",
        "2020-03-09 to 2020-03-19",
        "AUD -12.32 BRL -8.44 CAD -5.78 CHF -5.19 CNY -2.34 CZK -12.90 DKK -5.76 EUR -5.72 GBP -11.40 "
        "HKD +0.12 HUF -10.96 IDR -9.55 ILS -4.60 INR -1.28 ISK -10.18 JPY -6.92 KRW -4.99 MXN -12.78 "
        "MYR -4.50 NOK -16.64 NZD -10.12 PHP -1.61 PLN -10.83 RON -6.24 RUB -7.65 SEK -9.37 SGD -4.52 "
        "THB -3.02 TRY -6.55 ZAR -7.69",
    ),
)
_ONE_MOVE = re.compile(
    rf"[\s,;]*({CURRENCY_PATTERN})(?:\s*[:=]\s*|\s+|(?=[+-]))([+-]?[0-9.]+) ?%?(?=[\s;]|,(?![0-9])|,\s|$)"
)


class NamedMoves(NamedTuple):
    name: str
    moves: dict[str, Decimal]
    source: str = ""  # of one from history


def parse_moves(text: str) -> dict[str, Decimal]:
    """As people type them: EUR -10, CHF +15%."""
    rest, found = text.upper().replace("\N{MINUS SIGN}", "-").rstrip(" ,;\r\n"), dict[str, Decimal]()
    while rest:
        if not (one := _ONE_MOVE.match(rest)):
            raise Refused(f"cannot read {rest.strip(' ,;')[:30]!r}; write it as EUR -10, CHF 2.5", "moves")
        if one[1] in found:
            raise Refused(f"{one[1]} is named twice", "moves")
        found[one[1]], rest = Move.parse(one[2]), rest[one.end() :]
    return found


def typed(moves: Mapping[str, Decimal]) -> str:
    """The largest first."""
    return ", ".join(
        f"{code} {Decimal(plain(moves[code])):+f}"
        for code in sorted(moves, key=lambda code: -abs(moves[code]))
    )


def from_history() -> list[NamedMoves]:
    """Without the currencies that this installation lacks."""
    known = table.current_rates()
    return [
        NamedMoves(
            name, {code: move for code, move in parse_moves(text).items() if code in known}, f"ECB, {dates}"
        )
        for name, dates, text in _FROM_HISTORY
    ]


def visible(scope: str) -> list[NamedMoves]:
    """The broker's are shared by its staff, and each customer has its own."""
    saved = Scenario.objects.filter(scope=scope).order_by("name")
    return [
        *(NamedMoves(one.name, {code: Decimal(move) for code, move in one.moves.items()}) for one in saved),
        *from_history(),
    ]


def find(name: str, scope: str) -> NamedMoves:
    for one in visible(scope):
        if names.canonical(one.name) == names.canonical(name):
            return one
    raise NotFound(f"there is no scenario named {name!r}", "scenario")


def save(name: str, moves: Mapping[str, Decimal], caller: Caller) -> None:
    """It replaces one of that name."""
    rate_moves.check(moves, table.current_rates())
    if any(name == shipped for shipped, _, _ in _FROM_HISTORY):
        raise Conflict("is that of a scenario from history; choose another", "name")
    stored = {code: plain(move) for code, move in moves.items()}
    with transaction.atomic():
        Scenario.objects.update_or_create(
            scope=caller.pool, name=names.canonical(name), defaults={"moves": stored}
        )
        events.record(SAVED, f"Saved the scenario {name}", actor=caller.actor, pool=caller.pool, data=stored)


def delete(name: str, caller: Caller) -> None:
    with transaction.atomic():
        if Scenario.objects.filter(scope=caller.pool, name=names.canonical(name)).delete()[0]:
            events.record(DELETED, f"Deleted the scenario {name}", actor=caller.actor, pool=caller.pool)
