"""Exact amounts: 8 decimals, up to 10^15, never through a float."""

import re
from decimal import ROUND_HALF_EVEN, Context, Decimal

from common.errors import Refused

DECIMALS = 8
MAX_AMOUNT = Decimal(10) ** 15
MAX_NUMBER_LENGTH = 64
ZERO = Decimal(0)
ONE = Decimal(1)

# Wide enough for amount x rate x volatility; the default context would round at 28 digits.
EXACT = Context(prec=100, rounding=ROUND_HALF_EVEN)

_STEPS = [ONE.scaleb(-decimals) for decimals in range(19)]
# Decimal() alone also takes "NaN", "1_0" and digits of other scripts.
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,2})?")
_IN_A_SENTENCE = re.compile(
    r"(?P<before>^(?=[0-9.]+(?:$| \(| until | within ))| [+-]"
    r"|(?<![\w-])(?:from|to|then|lasting:|stays|buy|sell|fills of) )"
    r"(?P<amount>[1-9][0-9]{3,17}(?:\.[0-9]+)?)(?=$|[ ,;)]|\.(?![0-9]))"
)


def parse_number(value: object, field: str = "") -> Decimal:
    """A finite number from text, an int or a Decimal."""
    text = str(value) if isinstance(value, (str, int, Decimal)) else ""
    if len(text) > MAX_NUMBER_LENGTH:
        raise Refused(f"a number has at most {MAX_NUMBER_LENGTH} characters", field)
    if not _NUMBER.fullmatch(text):
        raise Refused(f"{text or value!r:.70} is not a finite number", field)
    return Decimal(text)


def parse_amount(value: object, field: str = "", *, allow_zero: bool = False) -> Decimal:
    """An amount that can be stored and summed without rounding."""
    amount = parse_number(value, field)
    if amount < 0 or not (amount or allow_zero):
        raise Refused("must not be negative" if allow_zero else "must be above 0", field)
    if amount > MAX_AMOUNT:
        raise Refused("must be at most 10^15", field)
    if rounded(amount, DECIMALS) != amount:
        raise Refused(f"has more than {DECIMALS} decimals", field)
    return amount


def rounded(value: Decimal, decimals: int) -> Decimal:
    return EXACT.quantize(value, _STEPS[decimals])


def plain(value: Decimal) -> str:
    """The shortest exact text, with no exponent: 1912079.96, 0."""
    return format(EXACT.normalize(value), "f") if value else "0"


def with_commas(value: Decimal) -> str:
    """As `plain`, for people to read: 1,912,079.96."""
    return f"{Decimal(plain(value)):,f}"


def with_separators(text: str) -> str:
    """For the amounts in one of our sentences. Dates, ids and names stay as they are."""
    return _IN_A_SENTENCE.sub(lambda found: f"{found['before']}{Decimal(found['amount']):,f}", text)


def usd(value: Decimal) -> str:
    """Whole cents: 1226346.80."""
    return format(rounded(value, 2), "f")


def digits(value: Decimal, decimals: int) -> str:
    """In units of 10^-decimals: 122634680 for 1226346.80 and 2."""
    return str(int(value.scaleb(decimals, EXACT)))
