"""The tickers of any exchange that ccxt knows."""

import time
from collections import Counter
from typing import Any

from common.errors import Refused
from common.shapes import Strict
from feeds.sources import Quote, Reading, Source
from feeds.sources.ccxt_books import BookReader, Tickers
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
        # Symbols of derivatives have a colon. Whoever names one, or a type, gets what they asked for.
        chosen = self.options.config.get("options", {})
        is_chosen = "defaultType" in chosen or any(":" in symbol for symbol in self.options.symbols)
        if self.client.has.get("spot") and not is_chosen:
            _keep_to_spot(self.client.options, chosen)
        self._reload_at, self._books = 0.0, BookReader(self.client)

    def poll(self) -> Reading:
        # Half, since the request that is under way by then has to end too.
        deadline = time.monotonic() + self.http.timeout_seconds / 2
        if not self.client.markets or time.monotonic() >= self._reload_at:
            self.client.load_markets(reload=True)
            self._reload_at = time.monotonic() + RELOAD_MARKETS_SECONDS
        markets, dropped = self.client.markets, Counter[str]()
        tickers = self._listed(self.client.fetch_tickers(self.options.symbols or None), dropped)
        if not any(ticker.get("bid") or ticker.get("ask") for ticker in tickers.values()):
            trading = {
                symbol: ticker
                for symbol, ticker in tickers.items()
                if markets[symbol]["spot"] and markets[symbol].get("active") is not False
            }
            # A market whose book has to wait keeps its last quote.
            others = {symbol: ticker for symbol, ticker in tickers.items() if symbol not in trading}
            tickers = others | self._books.quoted(trading, deadline, dropped)
        return Reading(
            [_quote(markets[symbol], ticker) for symbol, ticker in tickers.items()], dropped=dropped
        )

    def _listed(self, tickers: Tickers, dropped: Counter[str]) -> Tickers:
        markets, listed = self.client.markets, {}
        # One book shown under a second quote currency would pass for a market between the two.
        mirrors = {market.get("alias") for market in markets.values()} - {None}
        for symbol, ticker in tickers.items():
            if symbol not in markets:
                dropped["no_market"] += 1
            elif markets[symbol]["id"] in mirrors and not self.options.symbols:
                dropped["mirror"] += 1
            else:
                listed[symbol] = ticker
        return listed


def _keep_to_spot(options: dict[str, Any], chosen: dict[str, Any]) -> None:
    """Some default to swaps, and most load derivatives too: slowly, and from hosts that may refuse."""
    options["defaultType"] = "spot"
    loading = options.get("fetchMarkets")
    if "fetchMarkets" in chosen or not isinstance(loading, dict) or "spot" not in loading.get("types", ()):
        return
    kinds = loading["types"]
    only_spot = {kind: kind == "spot" for kind in kinds} if isinstance(kinds, dict) else ["spot"]
    options["fetchMarkets"] = loading | {"types": only_spot}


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
