"""The spot date of a currency pair."""

from collections.abc import Callable, Container, Iterable
from datetime import date, timedelta

from positions.rules.dates.settlement_days import is_national, settles_on

_NEXT_DAY_AGAINST_USD = {"CAD", "PHP", "RUB", "TRY"}
_NEED_USD_ON_THE_WAY = {"ARS", "CLP", "MXN"}
_USUAL_LAG = 2
_DAY = timedelta(days=1)

Works = Callable[[date], bool]


def spot_date(
    one: str,
    other: str,
    trade_date: date,
    extra: Container[tuple[str, date]] = (),
    lags: Iterable[tuple[str, int]] = (),
) -> date:
    """Operators add the (currency, day) holidays in `extra`, and give the (currency, days) in `lags`."""

    def all_work(currencies: Iterable[str]) -> Works:
        return lambda day: all(settles_on(code, day) and (code, day) not in extra for code in currencies)

    pair = {one, other}
    own = {code: days for code, days in lags if code in pair}
    if assets := {code for code in own if not is_national(code)}:
        # An exchange moves both balances on its own books, on any day. A later payment needs the banks.
        lag = max(own[code] for code in assets)
        banks = all_work(set(filter(is_national, pair)) if lag else ())

        def is_open(day: date) -> bool:
            return all((code, day) not in extra for code in assets)

        return _first_from(_count(trade_date, lag, is_open), lambda day: is_open(day) and banks(day))

    usual = 1 if "USD" in pair and pair & _NEXT_DAY_AGAINST_USD else _USUAL_LAG
    lag = max((own.get(code, usual) for code in pair - {"USD"}), default=usual)
    counted = pair | {"USD"} if pair & _NEED_USD_ON_THE_WAY else pair - {"USD"}
    # A USD holiday on the way does not count, but its weekend does.
    ends = [_count(trade_date, lag, lambda day: day.weekday() < 5)]
    ends += [_count(trade_date, lag, all_work([code])) for code in counted]
    return _first_from(max(ends), all_work(pair | {"USD"}))


def _count(day: date, days: int, works: Works) -> date:
    for _ in range(days):
        day = _first_from(day + _DAY, works)
    return day


def _first_from(day: date, works: Works) -> date:
    while not works(day):
        day += _DAY
    return day
