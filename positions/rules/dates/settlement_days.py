"""The days on which each currency's payment system works."""

from collections.abc import Callable, Iterable
from datetime import date, timedelta
from functools import cache
from typing import NamedTuple

import holidays
from dateutil.easter import easter

_DAY = timedelta(days=1)
_FRIDAY_AND_SATURDAY = (4, 5)
_SATURDAY_AND_SUNDAY = (5, 6)


class Calendar(NamedTuple):
    """A country's holidays, and the days on which its banks close although the law does not ask it."""

    region: str | None = None  # of the settlement centre
    categories: tuple[str, ...] = ("public",)
    fixed: tuple[tuple[int, int], ...] = ()  # month and day
    from_easter: tuple[int, ...] = ()
    more: Callable[[int], Iterable[date]] = lambda year: ()
    # The last year in which Friday is a day of rest, and Sunday is not.
    rests_on_friday_until: int = 0


def _civic_holiday(year: int) -> list[date]:
    first = date(year, 8, 1)
    return [first + timedelta(days=-first.weekday() % 7)]


def _israeli_bank_holidays(year: int) -> list[date]:
    days = holidays.country_holidays("IL", years=year, categories=("public", "optional"), language="en_US")
    closed = [day for name in ("Purim", "Tisha B'Av") for day in days.get_named(name, "startswith")]
    return closed + [day - _DAY for day in days.get_named("Yom Kippur")]


def _federal_reserve(year: int) -> list[date]:
    # It moves a Sunday's holiday to Monday, but not a Saturday's to Friday.
    days = holidays.country_holidays("US", years=year, observed=False)
    return [day + _DAY if day.weekday() == 6 else day for day in days]


def _hong_kong_holidays(year: int) -> Iterable[date]:
    return _holidays("HKD", year)


def _market(code: str) -> Callable[[int], Iterable[date]]:
    return lambda year: holidays.financial_holidays(code, years=year)


_PUBLIC = "BGN BWP CNY COP CZK HUF ISK KES KZT MKD NGN PEN PHP PLN RON RSD RUB SGD TRY UAH UZS VND ZAR"

# A national currency's code begins with its country's.
CALENDARS = {
    **dict.fromkeys(_PUBLIC.split(), Calendar()),
    **dict.fromkeys(("ARS", "CLP", "JPY", "KRW"), Calendar(categories=("public", "bank"))),
    **dict.fromkeys(
        ("BDT", "BHD", "DZD", "EGP", "IQD", "JOD", "KWD", "OMR", "QAR", "SAR"),
        Calendar(rests_on_friday_until=date.max.year),
    ),
    "AED": Calendar(rests_on_friday_until=2021),
    "AUD": Calendar("NSW", ("public", "bank")),
    # Carnival and Corpus Christi.
    "BRL": Calendar(from_easter=(-48, -47, 60)),
    "CAD": Calendar("ON", ("public", "government"), more=_civic_holiday),
    "CHF": Calendar("ZH", fixed=((1, 2),)),
    # It clears in Hong Kong, and rests with the mainland too.
    "CNH": Calendar(more=_hong_kong_holidays),
    # The day after Ascension, and Constitution Day.
    "DKK": Calendar(fixed=((6, 5), (12, 24), (12, 31)), from_easter=(40,)),
    "EUR": Calendar(categories=(), more=_market("ECB")),
    "GBP": Calendar("ENG"),
    "HKD": Calendar(categories=("public", "optional")),
    "IDR": Calendar(categories=("public", "government")),
    # Israel rests on Friday, but the shekel is settled against other currencies from Monday to Friday.
    "ILS": Calendar(more=_israeli_bank_holidays),
    # The banks close their accounts on 1 April.
    "INR": Calendar("MH", fixed=((4, 1),)),
    "MXN": Calendar(fixed=((11, 2), (12, 12)), from_easter=(-3, -2)),
    "MYR": Calendar("KUL"),
    "NOK": Calendar(fixed=((12, 24),)),
    "NZD": Calendar("WGN"),
    # Sweden's category "bank" holds half-days, on which payments settle.
    "SEK": Calendar(categories=("public", "de_facto")),
    # The exchange closes with the banks, and not with the government's offices.
    "THB": Calendar(categories=(), more=_market("XBKK")),
    "TWD": Calendar(fixed=((5, 1),)),
    "USD": Calendar(categories=(), more=_federal_reserve),
}

# Bullion is delivered in London.
_SETTLED_AS = {"XAG": "GBP", "XAU": "GBP"}


def is_national(currency: str) -> bool:
    return currency in CALENDARS


def settles_on(currency: str, day: date) -> bool:
    """A currency without a calendar rests on Saturday and Sunday."""
    currency = _SETTLED_AS.get(currency, currency)
    calendar = CALENDARS.get(currency)
    if calendar is None:
        return day.weekday() not in _SATURDAY_AND_SUNDAY
    weekend = _FRIDAY_AND_SATURDAY if day.year <= calendar.rests_on_friday_until else _SATURDAY_AND_SUNDAY
    return day.weekday() not in weekend and day not in _holidays(currency, day.year)


@cache
def _holidays(currency: str, year: int) -> frozenset[date]:
    calendar = CALENDARS[currency]
    days = {*calendar.more(year), *(date(year, month, day) for month, day in calendar.fixed)}
    days.update(easter(year) + timedelta(days=count) for count in calendar.from_easter)
    if calendar.categories:
        country = currency[:2]
        days.update(
            holidays.country_holidays(country, calendar.region, years=year, categories=calendar.categories)
        )
    return frozenset(days)
