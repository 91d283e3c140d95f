"""Ten years of every currency for which QuantLib has a calendar."""

import tomllib
from datetime import date, timedelta
from pathlib import Path

import pytest
import QuantLib as ql

from common.errors import Refused
from positions import calendar
from positions.models import Fill
from positions.rules.dates.settlement_days import settles_on
from positions.rules.dates.spot_date import spot_date
from rates import settlement_lags
from reflector_site.settings_files import settings_file
from tests.support import apply_settings, user

THEIRS = {
    "ARS": ql.Argentina(), "AUD": ql.Australia(), "BRL": ql.Brazil(), "BWP": ql.Botswana(),
    "CAD": ql.Canada(), "CHF": ql.Switzerland(), "CLP": ql.Chile(), "CZK": ql.CzechRepublic(),
    # The interbank market works on some weekends, on which no currency is settled against another.
    "CNY": ql.JointCalendar(ql.China(ql.China.IB), ql.WeekendsOnly()),
    "DKK": ql.Denmark(), "EUR": ql.TARGET(), "GBP": ql.UnitedKingdom(), "HKD": ql.HongKong(),
    "HUF": ql.Hungary(), "IDR": ql.Indonesia(), "ILS": ql.Israel(ql.Israel.SHIR), "INR": ql.India(),
    "ISK": ql.Iceland(), "JPY": ql.Japan(), "KRW": ql.SouthKorea(ql.SouthKorea.Settlement),
    "MKD": ql.NorthMacedonia(), "MXN": ql.Mexico(), "MYR": ql.Malaysia(), "NOK": ql.Norway(),
    "NZD": ql.NewZealand(), "PHP": ql.Philippines(), "PLN": ql.Poland(), "RON": ql.Romania(ql.Romania.Public),
    "RSD": ql.Serbia(), "RUB": ql.Russia(), "SAR": ql.SaudiArabia(), "SEK": ql.Sweden(),
    "SGD": ql.Singapore(), "THB": ql.Thailand(), "TRY": ql.Turkey(), "TWD": ql.Taiwan(), "UAH": ql.Ukraine(),
    "USD": ql.UnitedStates(ql.UnitedStates.FederalReserve), "UZS": ql.Uzbekistan(), "ZAR": ql.SouthAfrica(),
}  # fmt: skip
DAYS = [date(2018, 1, 1) + timedelta(days) for days in range(3652)]
DIFFERENCES = tomllib.loads(Path(__file__).with_name("calendar_differences.toml").read_text())


def closed(currency):
    """By our calendar, and by QuantLib's."""
    ours = {day for day in DAYS if not settles_on(currency, day)}
    return ours, {day for day in DAYS if THEIRS[currency].isHoliday(ql.Date.from_date(day))}


@pytest.mark.parametrize("currency", THEIRS)
def test_a_calendar_differs_from_quantlibs_only_on_the_listed_days(currency):
    ours, theirs = closed(currency)
    listed = DIFFERENCES.get(currency, {})
    for name, found in [("closed_only_here", ours - theirs), ("closed_only_there", theirs - ours)]:
        assert sorted(found) == list(map(date.fromisoformat, listed.get(name, "").split())), name


@pytest.mark.parametrize("currency", sorted(THEIRS.keys() - DIFFERENCES.keys() - {"USD"}))
def test_spot_against_usd_is_what_quantlibs_calendars_give(currency):
    own, both = THEIRS[currency], ql.JointCalendar(THEIRS[currency], THEIRS["USD"])
    for day in (day for day in DAYS[:-14] if day.weekday() < 5):
        start, lag = ql.Date.from_date(day), 1 if currency == "CAD" else 2
        ends = [one.advance(start, lag, ql.Days) for one in [own, *[THEIRS["USD"]] * (currency == "MXN")]]
        assert spot_date(currency, "USD", day) == both.adjust(max(ends)).to_date(), day


@pytest.mark.parametrize(
    ("pair", "own", "traded", "spot"),
    [
        # Wednesday to Friday. Sunday counts for the riyal, but nothing settles on either's weekend.
        ("USD/SAR", {}, "2026-11-04", "2026-11-09"),
        ("USD/SAR", {}, "2026-11-05", "2026-11-09"),
        ("USD/KWD", {}, "2026-11-06", "2026-11-10"),
        ("USD/AED", {}, "2021-11-03", "2021-11-08"),
        ("USD/AED", {}, "2026-11-04", "2026-11-06"),
        ("BTC/USD", {}, "2026-11-06", "2026-11-10"),
        ("BTC/USD", {"BTC": 0}, "2026-11-07", "2026-11-07"),
        ("BTC/USDT", {"BTC": 0, "USDT": 1}, "2026-11-06", "2026-11-07"),
        ("BTC/EUR", {"BTC": 1}, "2026-11-06", "2026-11-09"),
        ("USD/KZT", {"KZT": 1}, "2026-11-03", "2026-11-04"),
        ("EUR/KZT", {"KZT": 1}, "2026-11-03", "2026-11-05"),
        ("USD/RUB", {"RUB": 0}, "2026-11-07", "2026-11-09"),
    ],
)
def test_other_weekends_and_own_lags(pair, own, traded, spot):
    assert str(spot_date(*pair.split("/"), date.fromisoformat(traded), (), own.items())) == spot


def test_a_lag_holds_from_the_next_order_and_stored_fills_keep_their_dates(desk):
    def settles(number):
        order = {"user": "fund", "order_id": number, "symbol": "BTC/USD", "side": "buy", "quantity": "1"}
        assert desk.post("orders/", order).json()["decision"] == "accepted"
        fill = {"user": "fund", "exec_id": number, "trade_date": str(today), "buy_ccy": "BTC", "buy_amt": "1"}
        desk.post("fills/", fill | {"sell_ccy": "USD", "sell_amt": "9"})
        orders = {row["order_id"]: row["settle_date"] for row in desk.listed("orders")}
        return orders[number], dict(Fill.objects.values_list("exec_id", "settle_date"))

    today, usual = calendar.today(), spot_date("BTC", "USD", calendar.today())
    apply_settings(user("fund", downside="1000"), currencies={"BTC": {"rate": "9"}})
    assert settles("1") == (str(usual), {"1": usual})
    apply_settings(currencies={"BTC": {"rate": "9", "settlement_days": 0}})
    assert settles("2") == (str(today), {"1": usual, "2": today})
    apply_settings(currencies={"BTC": {"rate": "9"}})
    assert settings_file.lags_of(settings_file.parse(settings_file.render(settings_file.export()))) == {
        "BTC": 0
    }
    apply_settings(currencies={"BTC": {"rate": "9", "settlement_days": None}})
    assert (settles("3")[0], settlement_lags.current()) == (str(usual), {})
    with pytest.raises(Refused, match="when the other currency does"):
        apply_settings(currencies={"USD": {"rate": "1", "settlement_days": 1}})
