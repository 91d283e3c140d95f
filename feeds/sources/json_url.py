"""A URL that gives a list of quotes as JSON."""

from collections import Counter
from typing import Any, Literal

from common.errors import Refused
from common.shapes import Strict, convert
from feeds.sources import Quote, Reading, Source, SourceError
from feeds.sources.http import Url
from feeds.sources.push import JsonQuote

Field = Literal["symbol", "bid", "ask", "bid_size", "ask_size", "volume", "time", "type"]


class JsonUrl(Source):
    class Options(Strict):
        url: Url
        headers: dict[str, str] = {}
        list_at: str = ""  # such as data.tickers
        fields: dict[Field, str] = {}  # our name -> theirs
        separator: str = "/"  # between base and quote

    def poll(self) -> Reading:
        rows = _at(self.http.get_json(self.options.url, self.options.headers), self.options.list_at)
        if not isinstance(rows, list):
            raise SourceError(f"the reply has no list at {self.options.list_at or 'its top'}; set list_at")
        quotes, faults = [], []
        for row in rows:
            try:
                quotes.append(self._quote(row))
            except Refused as refused:
                faults.append(refused)
        if faults and not quotes:
            raise SourceError(f"no quote can be read; in the first, {faults[0]}")
        if quotes and not any(quote.bid or quote.ask for quote in quotes):
            raise SourceError("no quote has a bid or an ask; set fields")
        return Reading(quotes, dropped=Counter(malformed=len(faults)))

    def _quote(self, row: Any) -> Quote:
        cells = {name: _at(row, self.options.fields.get(name, name)) for name in JsonQuote.__struct_fields__}
        given = {name: value for name, value in cells.items() if value not in (None, "")}
        if isinstance(time := given.get("time"), str) and time.isdecimal() and len(time) < 16:
            given["time"] = int(time)
        quote: Quote = convert(given, JsonQuote).read()
        return quote._replace(symbol=quote.symbol.replace(self.options.separator, "/", 1))


def _at(value: Any, path: str) -> Any:
    for key in filter(None, path.split(".")):
        value = value.get(key) if isinstance(value, dict) else None
    return value
