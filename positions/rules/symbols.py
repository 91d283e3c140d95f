"""Pairs and assets as venues spell them."""

import re
from collections.abc import Container, Iterable

from common.errors import Refused

_BETWEEN = re.compile(r"\s*[/.:\-]\s*|\s+")
_MAX_SYMBOL_LENGTH = 40
_CODE = re.compile(r"[A-Z0-9]{1,16}").fullmatch
_DERIVATIVE = re.compile(r"PERP$|[-_ ]PERP|[-_ ]SWAP$|[-_][0-9]{6}\b|[-_ ][0-9]{1,2}[A-Z]{3}[0-9]{2}\b")
# Kraken's older codes begin with X for an asset and Z for a national currency.
_ALIASES = {
    **{f"X{code}": code for code in ("ETC", "ETH", "LTC", "MLN", "REP", "XLM", "XMR", "XRP", "ZEC")},
    **{f"Z{code}": code for code in ("AUD", "CAD", "CHF", "EUR", "GBP", "JPY", "USD")},
    **{"XBT": "BTC", "XXBT": "BTC", "XDG": "DOGE", "XXDG": "DOGE"},
}
# Longest first. They tell where to cut a symbol of which neither half is known.
_USUAL_QUOTES = ("FDUSD", "USDT", "USDC", "BUSD", "BTC", "ETH", "BNB", "USD", "EUR", "GBP", "TRY")


class UnknownAssets(Refused):
    def __init__(self, codes: Iterable[str], message: str, field: str) -> None:
        super().__init__(message, field)
        self.codes = list(codes)


class NotSpot(Refused):
    """The row is something other than a spot or forward exchange of two currencies."""

    def __init__(self, kind: str, field: str = "", message: str = "") -> None:
        super().__init__(message or f"{kind!r:.70} is no exchange of two currencies", field)
        self.kind = kind[:40]


def split_symbol(symbol: str, currencies: Container[str]) -> tuple[str, str]:
    """Base and quote of EUR/USD, EUR-USD, EUR.USD or EURUSD."""
    return _only_pair(symbol, _readings(symbol), currencies)


def venue_pair(symbol: str, currencies: Container[str]) -> tuple[str, str]:
    """As `split_symbol`, and also of XXBTZUSD or XBT/USD."""
    if _DERIVATIVE.search(symbol.upper()):
        raise NotSpot("derivative", "symbol", f"{symbol!r:.70} is a future, a perpetual or an option")
    readings = _readings(symbol)
    if not any(base in currencies and quote in currencies for base, quote in readings):
        readings = [(asset(base, currencies), asset(quote, currencies)) for base, quote in readings]
    return _only_pair(symbol, list(dict.fromkeys(readings)), currencies)


def asset(code: str, currencies: Container[str]) -> str:
    code = code.upper()
    return code if code in currencies else _ALIASES.get(code, code)


def _readings(symbol: str) -> list[tuple[str, str]]:
    if not symbol:
        raise Refused("is required", "symbol")
    text = symbol.upper()
    parts = _BETWEEN.split(text)
    if len(parts) > 1:
        return [(parts[0], parts[1])] if len(parts) == 2 else []
    cuts = range(1, min(len(text), _MAX_SYMBOL_LENGTH))
    return [(text[:cut], text[cut:].removeprefix("_")) for cut in cuts]


def _only_pair(symbol: str, readings: list[tuple[str, str]], currencies: Container[str]) -> tuple[str, str]:
    pairs = [codes for codes in readings if all(code in currencies for code in codes)]
    if len(pairs) > 1:
        raise Refused(f"{symbol!r} could be {' or '.join(map('/'.join, pairs))}; write the slash", "symbol")
    if pairs and pairs[0][0] != pairs[0][1]:
        return pairs[0]
    message = f"{symbol!r:.70} is not a pair of known currencies, such as EUR/USD"
    if unknown := [code for code in _likeliest(readings, currencies) if code not in currencies]:
        raise UnknownAssets(unknown, message, "symbol")
    raise Refused(message, "symbol")


def _likeliest(readings: list[tuple[str, str]], currencies: Container[str]) -> tuple[str, ...]:
    def signs(codes: tuple[str, str]) -> int:
        base, quote = codes
        return (
            (base in currencies or base in _ALIASES.values())
            + 2 * (quote in currencies or quote in _USUAL_QUOTES)
            + 4 * (len(readings) == 1)
        )

    best = max((codes for codes in readings if all(map(_CODE, codes))), key=signs, default=None)
    return best if best and signs(best) else ()
