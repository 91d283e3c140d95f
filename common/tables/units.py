"""Amounts that carry their unit: 0.02BTC, EUR 1,000, -$4.41, (20,000)."""

import re
from collections.abc import Iterable

SIGNS = "$€£¥₹₺₩₽"

_FIGURES = r"[+-]?[0-9.,](?:[0-9.,'\s\u2019]*[0-9])?(?:[eE][+-]?[0-9]+)?"
_SIGN = rf"[A-Z]{{0,2}}[{SIGNS}]"
_BEHIND = re.compile(rf"({_FIGURES})\s*({_SIGN}|[A-Za-z][A-Za-z0-9]*)").fullmatch
_BEFORE = re.compile(rf"([+-]?)({_SIGN}|[A-Za-z]{{3,5}}(?=\s))\s*({_FIGURES})").fullmatch
_PLAIN = re.compile(_FIGURES).fullmatch
_MAX_LENGTH = 100


def split_unit(text: str, expected: Iterable[str] = ()) -> tuple[str, str]:
    """The number, and the unit or "". Only `expected` can tell 10 1INCH from 101 INCH."""
    if len(text) > _MAX_LENGTH or _PLAIN(text):
        return text, ""
    if text.startswith("(") and text.endswith(")"):
        number, unit = split_unit(text[1:-1].strip(), expected)
        return f"-{number}", unit
    for code in expected:
        if text.upper().endswith(code) and _PLAIN(number := text[: -len(code)].rstrip()):
            return number, code
    if parts := _BEHIND(text):
        return parts[1], parts[2].upper()
    if parts := _BEFORE(text):
        return parts[1] + parts[3], parts[2].upper()
    return text, ""


def is_sign(unit: str) -> bool:
    """A sign such as $ stands for too many currencies to name one."""
    return unit.endswith(tuple(SIGNS))
