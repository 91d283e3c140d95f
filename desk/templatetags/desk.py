"""How the pages write numbers and ages."""

import re
from collections.abc import Sequence
from datetime import datetime
from decimal import Context, Decimal

from django import template
from django.http import HttpRequest
from django.utils import timezone

from common import documents
from common.access import login_caller
from common.amounts import with_commas, with_separators
from positions import rate_age
from positions.rules.limits import BY_CODE, BY_SETTING, label_of

register = template.Library()
register.filter("label", label_of)

Figure = Decimal | int | float | str

_MINUS = "\N{MINUS SIGN}"
_UNITS = [(10**12, "T"), (10**9, "B"), (10**6, "M"), (10**3, "k")]
_PERIODS = [(86_400, "d"), (3600, "h"), (60, "min"), (1, "s")]
_MONEY = re.compile(r"(?<= )[1-9][0-9]{3,17}\.[0-9]{2}(?=[ ,;]|$)")
_LEG = re.compile(r"\b(bought|sold) ([1-9][0-9]{3,15}(?:\.[0-9]{1,8})?)(?= [A-Z])")
_LOWEST_IN_COLUMN = Decimal("0.00001")


@register.filter
def meaning(code_or_setting: str) -> str:
    return (BY_CODE.get(code_or_setting) or BY_SETTING[code_or_setting]).meaning


@register.inclusion_tag("desk/parts/old_rates.html")
def old_rates(request: HttpRequest) -> dict[str, object]:
    """A customer is not told which currencies others trade."""
    codes = rate_age.last_found() if request.user.is_authenticated else []
    is_staff = bool(codes) and not login_caller(request.user).pool
    return {
        "warning": rate_age.warning(codes if is_staff else []) if codes else "",
        "may_upload": is_staff and request.user.has_perm("rates.change_currency"),
    }


@register.filter
def amount(value: Figure, decimals: int = 2) -> str:
    """Exact, with at least so many decimals: 1,912,079.96."""
    whole, _, fraction = with_commas(Decimal(str(value))).partition(".")
    return f"{whole}.{fraction.ljust(decimals, '0')}".rstrip(".").replace("-", _MINUS)


@register.filter
def stated(value: str) -> str:
    """A count or a sum, as the runtime wrote it: 13,750 but 13,750.50."""
    _, _, fraction = value.partition(".")
    return amount(value, 2 if len(fraction) == 2 and int(fraction) else 0)


@register.filter
def signed(value: Figure, decimals: int = 2) -> str:
    return ("+" if Decimal(value) > 0 else "") + amount(value, decimals)


@register.filter
def percent(value: float) -> str:
    """Rounded down, as a gauge's."""
    return f"{int(value):,}%"


@register.filter
def whole(value: Figure) -> str:
    """Without the fraction, unless it is much of what there is to see."""
    number = Decimal(value)
    return rate(number, 6) if abs(number) < 1000 else amount(round(number), 0)


@register.filter
def grouped(text: str) -> str:
    """Separators for the sums of money in a sentence."""
    text = _LEG.sub(lambda found: f"{found[1]} {amount(found[2])}", text)
    return with_separators(_MONEY.sub(lambda found: amount(found[0]), text))


@register.filter
def compact(value: Figure) -> str:
    """Three digits, for a glance: 1.91M."""
    short = Context(prec=3).create_decimal(value)
    size, letter = next((unit for unit in _UNITS if abs(short) >= unit[0]), (1, ""))
    return amount(short / size, 0) + letter


@register.filter
def rate(value: Figure, digits: int = 8) -> str:
    short = Context(prec=digits).create_decimal(str(value))
    # A path through many markets can multiply out to hundreds of zeros.
    return amount(short, 0) if abs(short.adjusted()) < 18 else f"{short:e}"


@register.filter
def in_column(value: Figure) -> str:
    """A rate with 8 decimals, so that the points line up."""
    number = Decimal(value)
    return f"{number:,.8f}" if number >= _LOWEST_IN_COLUMN else rate(number, 4)


@register.filter
def span(seconds: float) -> str:
    """The two largest units: 3 h 12 min."""
    left = max(0, int(seconds))
    parts: list[str] = []
    for size, unit in _PERIODS:
        count, left = divmod(left, size)
        if count or parts:
            parts.append(f"{count} {unit}" if count else "")
    return " ".join(parts[:2]).strip() or "0 s"


@register.filter
def age(moment: datetime) -> str:
    return span((timezone.now() - moment).total_seconds())


@register.filter
def cells(row: Sequence[documents.Cell], columns: Sequence[documents.Column]) -> list[tuple[str, bool]]:
    """A row of a report: each cell's text, and whether it is a figure."""
    return [(documents.shown(cell), column.is_figure) for cell, column in zip(row, columns, strict=True)]
