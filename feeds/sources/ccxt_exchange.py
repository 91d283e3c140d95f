"""The tickers of any exchange that ccxt knows."""

import time
from collections import Counter
from typing import Any

from common.errors import Refused
from common.shapes import Strict
from feeds.sources import Quote, Reading, Source
from feeds.sources.http import Url

RELOAD_MARKETS_SECONDS = 3600


class CcxtExchange(Source):
    class Options(Strict):
        id: str = ""  # ccxt's name for the exchange, if it is not ours
        symbols: list[str] = []
        url: Url | None = None  # in place of the exchange's own hosts
        config: dict[str, Any] = {}  # for ccxt's constructor

    def prepare(self) -> None:
        try:
            import ccxt
        except ImportError:
            raise Refused(
                "ccxt is not installed; install Reflector with its extra `feeds`", "source"
            ) from None
        name = self.options.id or self.exchange.lower()
        if name not in ccxt.exchanges:
            raise Refused(
                f'ccxt knows no exchange {name!r:.70}; name one, as in {{"id": "kraken"}}', "options"
            )
        # ccxt answers HTML or cut-off JSON with an empty result or a TypeError, so the session checks first.
        # Its `verbose` would print keys.
        ours = {"session": self.http.session(only_json=True), "verbose": False}
        # The rate limiter lives in this object, so it is kept.
        self.client = getattr(ccxt, name)(self.options.config | ours)
        if not self.client.has.get("fetchTickers"):
            raise Refused(f"{name} gives no list of tickers through ccxt", "options")
        if self.options.url:
            self.client.urls["api"] = _rehosted(self.client.urls["api"], self.options.url.rstrip("/"))
        self._reload_at = 0.0

    def poll(self) -> Reading:
        if not self.client.markets or time.monotonic() >= self._reload_at:
            self.client.load_markets(reload=True)
            self._reload_at = time.monotonic() + RELOAD_MARKETS_SECONDS
        quotes, dropped = [], Counter[str]()
        for symbol, ticker in self.client.fetch_tickers(self.options.symbols or None).items():
            if market := self.client.markets.get(symbol):
                quotes.append(_quote(market, ticker))
            else:
                dropped["no_market"] += 1
        return Reading(quotes, dropped=dropped)


def _quote(market: dict[str, Any], ticker: dict[str, Any]) -> Quote:
    symbol = f"{market['base']}/{market['quote']}"
    if market.get("active") is False:
        # A halted market may keep its last prices and volume. This takes their place.
        return Quote(symbol, None, None, volume=0, type=market["type"])
    figures = (ticker.get(name) for name in ("bid", "ask", "bidVolume", "askVolume", "baseVolume"))
    return Quote._make([symbol, *figures, ticker.get("timestamp"), market["type"]])


def _rehosted(urls: Any, host: str) -> Any:
    """Every address with its path kept, however deep ccxt nests them."""
    if isinstance(urls, dict):
        return {name: _rehosted(url, host) for name, url in urls.items()}
    return "/".join([host, *str(urls).split("/")[3:]])
