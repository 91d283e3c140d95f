"""The spot date of a currency pair."""

from collections.abc import Container
from datetime import date, timedelta
from functools import cache

import holidays

_NEXT_DAY_AGAINST_USD = {"CAD", "PHP", "RUB", "TRY"}
_NEED_USD_ON_THE_WAY = {"ARS", "CLP", "MXN"}

# A national currency's code begins with its country's. These name the region of the settlement centre.
_REGIONS = {"AUD": "NSW", "CAD": "ON", "CHF": "ZH", "GBP": "ENG", "INR": "MH", "MYR": "KUL", "NZD": "WGN"}
_NATIONAL = {
    *_REGIONS,
    *("AED", "ARS", "BGN", "BRL", "CLP", "CNH", "CNY", "COP", "CZK", "DKK", "HKD", "HUF", "IDR"),
    *("ILS", "ISK", "JPY", "KES", "KRW", "KZT", "MXN", "NGN", "NOK", "PEN", "PHP", "PLN", "RON"),
    *("RUB", "SAR", "SEK", "SGD", "THB", "TRY", "TWD", "UAH", "VND", "ZAR"),
}
_DAY = timedelta(days=1)


def spot_date(one: str, other: str, trade_date: date, extra: Container[tuple[str, date]] = ()) -> date:
    """`extra` holds the (currency, day) holidays that operators have added."""

    def works(currency: str, day: date) -> bool:
        return day.weekday() < 5 and day not in _holidays(currency, day.year) and (currency, day) not in extra

    def working_day_from(day: date, currencies: set[str]) -> date:
        while not all(works(currency, day) for currency in currencies):
            day += _DAY
        return day

    pair = {one, other}
    lag = 1 if "USD" in pair and pair & _NEXT_DAY_AGAINST_USD else 2
    counted = pair | {"USD"} if pair & _NEED_USD_ON_THE_WAY else pair - {"USD"}
    earliest = trade_date
    for currency in counted:
        day = trade_date
        for _ in range(lag):
            day = working_day_from(day + _DAY, {currency})
        earliest = max(earliest, day)
    return working_day_from(earliest, pair | {"USD"})


@cache
def _holidays(currency: str, year: int) -> frozenset[date]:
    if currency == "EUR":
        return frozenset(holidays.financial_holidays("ECB", years=year))
    if currency == "USD":
        # The Federal Reserve moves a Sunday's holiday to Monday, but not a Saturday's to Friday.
        days = holidays.country_holidays("US", years=year, observed=False)
        return frozenset(day + _DAY if day.weekday() == 6 else day for day in days)
    if currency not in _NATIONAL:
        return frozenset()
    country, region = currency[:2], _REGIONS.get(currency)
    known = holidays.country_holidays(country).supported_categories
    categories = [category for category in ("public", "bank") if category in known]
    return frozenset(holidays.country_holidays(country, region, years=year, categories=categories))
