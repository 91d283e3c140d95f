"""Rates after a move against USD, and what that does to a position's value."""

from collections.abc import Mapping
from decimal import Decimal, localcontext
from typing import Self

from common.amounts import EXACT, ZERO, parse_number, rounded
from common.errors import Refused
from common.shapes import Number
from positions.rules.measures import Holdings
from rates.fat_finger import RESERVE

LARGEST_RISE_PERCENT = 1000
_DECIMALS = 8

Rates = Mapping[str, Decimal]


class Move(Number):
    description = f"In percent against USD, from -100 to {LARGEST_RISE_PERCENT}."

    @classmethod
    def parse(cls, value: object) -> Self:
        move = parse_number(value)
        if not -100 <= move <= LARGEST_RISE_PERCENT:
            raise Refused(f"must be from -100 to {LARGEST_RISE_PERCENT}")
        if rounded(move, _DECIMALS) != move:
            raise Refused(f"has more than {_DECIMALS} decimals")
        return cls(move)


def check(moves: Rates, rates: Rates) -> None:
    if RESERVE in moves:
        raise Refused(f"moves are against {RESERVE}, so it has none", "moves")
    if unknown := moves.keys() - rates.keys():
        raise Refused(f"unknown currency {min(unknown)}", "moves")


def moved(rates: Rates, moves: Rates) -> dict[str, Decimal]:
    with localcontext(EXACT):
        return {
            code: rate * (1 + moves[code] / 100) if code in moves else rate for code, rate in rates.items()
        }


def gain(holdings: Holdings, before: Rates, after: Rates) -> Decimal:
    """What the net position gains in USD."""
    with localcontext(EXACT):
        return (
            rounded(
                sum((held.net * (after[code] - before[code]) for code, held in holdings.items()), ZERO), 2
            )
            + ZERO
        )
