"""The table that a new installation starts from: the European Central Bank's rates of one day."""

from datetime import UTC, datetime
from decimal import Context, Decimal

PUBLISHED_AT = datetime(2026, 11, 23, 15, tzinfo=UTC)

_PER_EURO = {
    "AUD": "1.6532",
    "BRL": "6.5611",
    "CAD": "1.5711",
    "CHF": "0.9186",
    "CNY": "7.2905",
    "CZK": "24.455",
    "DKK": "7.4746",
    "GBP": "0.83673",
    "HKD": "8.5772",
    "HUF": "372.28",
    "IDR": "19932.94",
    "ILS": "3.6643",
    "INR": "101.6395",
    "ISK": "137.20",
    "JPY": "174.01",
    "KRW": "1475.51",
    "MXN": "21.0528",
    "MYR": "4.5101",
    "NOK": "10.7285",
    "NZD": "2.0079",
    "PHP": "69.851",
    "PLN": "4.4588",
    "RON": "5.3483",
    "SEK": "11.2375",
    "SGD": "1.4124",
    "THB": "37.242",
    "TRY": "55.3405",
    "USD": "1.0939",
    "ZAR": "19.1513",
}
_WITHOUT_MINOR_UNIT = {"ISK", "JPY", "KRW"}

_EURO = Decimal(_PER_EURO["USD"])

RATES = {"EUR": _EURO} | {
    code: Context(prec=12).divide(_EURO, Decimal(units)) for code, units in _PER_EURO.items()
}
DECIMALS = {code: 0 if code in _WITHOUT_MINOR_UNIT else 2 for code in RATES}
# The ECB has no rate for these. Each joins the table with its first one, and these decimals.
UNPRICED = {"CNH": 2, "TWD": 2, "XAG": 3, "XAU": 3}

# What holds for a currency until an operator says otherwise.
CARRY_PERCENT = Decimal(10)
_TRADED_AS_NDFS = "ARS BRL CLP CNY COP EGP IDR INR KRW KZT MYR NGN PEN PHP RUB TWD UAH VND"
NON_DELIVERABLE = frozenset(_TRADED_AS_NDFS.split())
