"""Field types for msgspec structs, shared by the API, the settings file and the admin."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Self

import msgspec
from msgspec import Meta

from common.amounts import DECIMALS, parse_amount, parse_number, plain
from common.errors import Refused

MAX_BATCH = 1000

_PRINTABLE = r"^[^\x00-\x1f\x7f]*$(?!\n)"
CURRENCY_PATTERN = r"[A-Z0-9][A-Z0-9_]{0,15}"

Name = Annotated[str, Meta(min_length=1, max_length=100, pattern=_PRINTABLE)]
Label = Annotated[str, Meta(max_length=100, pattern=_PRINTABLE)]
Reason = Annotated[str, Meta(max_length=500, pattern=r"^[^\x00]*$")]
CurrencyCode = Annotated[str, Meta(pattern=rf"^{CURRENCY_PATTERN}$(?!\n)")]


def surely_in_range(decimals: int) -> Callable[[str], object]:
    """A quick test that passes the usual forms of a number above 0 and below 10^15, and nothing else."""
    return re.compile(rf"(?=[0.]*[1-9])[0-9]{{1,15}}(?:\.[0-9]{{1,{decimals}}})?").fullmatch


_surely_an_amount = surely_in_range(DECIMALS)


class Number(Decimal):
    """A finite decimal, given as a string or a JSON number."""

    __slots__ = ()
    description: ClassVar[str] = "A decimal number."

    @classmethod
    def parse(cls, value: object) -> Self:
        return cls(parse_number(value))


class Amount(Number):
    __slots__ = ()
    description = "Above 0, at most 10^15, with at most 8 decimals."

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, str) and _surely_an_amount(value):
            return cls(value)
        return cls(parse_amount(value))


class AmountOrZero(Number):
    __slots__ = ()
    description = "From 0 to 10^15, with at most 8 decimals."

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, str) and _surely_an_amount(value):
            return cls(value)
        return cls(parse_amount(value, allow_zero=True))


class Strict(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Input from a user. An unknown key is an error, so that a typo is never just ignored."""


def convert(value: Any, shape: Any, *, from_text: bool = False) -> Any:
    """Check parsed JSON, or with `from_text` a query string, against a shape."""
    try:
        return msgspec.convert(value, shape, dec_hook=decode_number, strict=not from_text)
    except msgspec.ValidationError as error:
        raise refusal(error) from None


def to_json_data(value: Any) -> Any:
    """Structs as plain dicts and lists, with numbers as decimal strings."""
    return msgspec.to_builtins(value, enc_hook=plain)


def decode_number(kind: type[Number], value: object) -> Number:
    try:
        return kind.parse(value)
    except Refused as refused:
        # msgspec adds the field's path to a ValueError only.
        raise ValueError(refused.message) from None


_PLACE = re.compile(r"(.*?)(?: - at (`key` in )?`\$\.?(.*)`)?", re.DOTALL)
_KEY_FAULT = re.compile(r"Object (missing required|contains unknown) field `(.*)`", re.DOTALL)


def refusal(error: msgspec.DecodeError) -> Refused:
    """msgspec's complaint, with the field named."""
    place = _PLACE.fullmatch(str(error))
    assert place is not None
    message, field = place[1], place[3] or ""
    if fault := _KEY_FAULT.fullmatch(message):
        message = "is required" if fault[1].startswith("missing") else "is not a known field"
        field = f"{field}.{fault[2]}".lstrip(".")
    elif "matching regex" in message and CURRENCY_PATTERN in message:
        message = "a currency code is 1 to 16 capital letters or digits"
    elif "matching regex" in message and "x00" in message:
        message = "must not hold control characters"
    return Refused(message[:300], field[:200])
