"""A simulated market for the demo: three made-up exchanges, polled like any other."""

import logging
import os
import zlib
from math import exp, sin, tau

from django.utils import timezone

from common import events
from common.amounts import plain
from common.errors import Refused
from common.shapes import Number, Strict
from feeds import configuration
from feeds.models import Exchange, Feed
from feeds.sources import SIMULATED, Quote, Reading, Source
from rates import table

log = logging.getLogger(__name__)

EXCHANGES = ("SIMULATED-A", "SIMULATED-B", "SIMULATED-C")

_ACTOR = "demo"
_INTERVAL_SECONDS = 3
_CURRENCIES = ("EUR", "JPY", "GBP", "CHF", "CAD", "MXN", "TRY", "AUD")
_COINS = {"BTC": "60000", "ETH": "3000"}
_COIN_DECIMALS = 8
_SYMBOLS = (
    "EUR/USD GBP/USD AUD/USD USD/JPY USD/CHF USD/CAD USD/MXN USD/TRY "
    "EUR/GBP EUR/JPY EUR/CHF BTC/USD BTC/EUR ETH/USD ETH/BTC"
)
_HALF_SPREAD = 0.0001


class SimulatedMarket(Source):
    """Prices are waves around where they began, so that they never drift off and need no memory."""

    class Options(Strict):
        centres: dict[str, Number]  # USD per unit

    def poll(self) -> Reading:
        seconds = timezone.now().timestamp()
        return Reading([self._quote(symbol, seconds) for symbol in _SYMBOLS.split()])

    def _quote(self, symbol: str, seconds: float) -> Quote:
        base, quote = (self._usd(asset, seconds) for asset in symbol.split("/"))
        # Each exchange leans its own way, so the best route keeps changing.
        mid = base / quote * (1 + 0.0003 * _wave(self.exchange + symbol, seconds, 40))
        volume_usd = (5e8 if "USD" in symbol else 1e8) * (2 + _wave(self.exchange + symbol, 0, 1))
        bid, ask = (f"{mid * (1 + side * _HALF_SPREAD):.7g}" for side in (-1, 1))
        return Quote(symbol, bid, ask, volume=round(volume_usd / base))

    def _usd(self, asset: str, seconds: float) -> float:
        if asset == "USD":
            return 1.0
        move = 0.008 * _wave(asset, seconds, 600) + 0.002 * _wave(asset * 2, seconds, 70)
        return float(self.options.centres[asset]) * exp(move)


def install() -> None:
    """Switch the simulated market on for the processes started from this one."""
    if real := Feed.objects.real().first():
        log.warning("The simulated market stays off, since the real feed %s is enabled.", real)
        return
    rates = table.current_rates()
    centres = _COINS | {code: plain(rates[code]) for code in (*_CURRENCIES, *_COINS) if code in rates}
    with events.changing():
        if missing := {code: rate for code, rate in _COINS.items() if code not in rates}:
            table.update(missing, actor=_ACTOR, decimals=dict.fromkeys(missing, _COIN_DECIMALS)).require()
        for name in EXCHANGES:
            exchange = Exchange.objects.filter(name=name).first()
            exchange = exchange or configuration.save(Exchange(name=name, simulated=True), actor=_ACTOR)
            feed = Feed.objects.filter(name=name).first()
            feed = feed or Feed(name=name, exchange=exchange, interval_seconds=_INTERVAL_SECONDS)
            if not (exchange.simulated and feed.exchange == exchange):
                raise Refused(f"the demo needs the name {name}, which a real exchange or feed has")
            feed.source, feed.options = SIMULATED, {"centres": centres}
            configuration.save(feed, actor=_ACTOR)
    # Nothing stored says that it is on, so a start without --demo leaves it off.
    os.environ["REFLECTOR_SIMULATED_MARKET"] = "1"
    log.warning("A simulated market moves the rates. None of its prices is real.")


def _wave(name: str, seconds: float, period_seconds: float) -> float:
    """From -1 to 1, with a phase and a pace of its own for each name."""
    chance = zlib.crc32(name.encode()) / 2**32
    return sin(tau * (seconds / (period_seconds * (0.75 + chance / 2)) + chance * 97))
