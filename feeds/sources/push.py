"""Quotes and trades that others send to the API, and the JSON that they are written in."""

from typing import Annotated

from msgspec import Meta

from common.errors import Refused
from common.shapes import Name, Number, Strict
from feeds.quotes import SPOT, Unfit
from feeds.sources import Quote, Source, Trade
from routing.times import parse_time

Time = Annotated[
    Name | Annotated[int, Meta(ge=0, le=10**15)],
    Meta(description="RFC 3339, or milliseconds since 1970.", examples=["2022-11-22T00:51:00Z"]),
]
Symbol = Annotated[Name, Meta(description="BASE/QUOTE", examples=["BTC/USD"])]


class Push(Source):
    """Nothing to poll: such a feed lets the API take quotes and trades for its exchange."""


class JsonQuote(Strict, kw_only=True):
    symbol: Symbol
    bid: Number | None = None
    ask: Number | None = None
    bid_size: Number | None = None
    ask_size: Number | None = None
    volume: Number | None = None
    time: Time | None = None
    type: Name = SPOT

    def read(self) -> Quote:
        time_ms = None if self.time is None else _time_ms(self.time)
        return Quote(
            self.symbol, self.bid, self.ask, self.bid_size, self.ask_size, self.volume, time_ms, self.type
        )


class NewQuote(JsonQuote, kw_only=True):
    """The best prices of one market. `volume` is that of the last 24 hours, in the base."""

    exchange: Name


class NewTrade(Strict):
    """`size` is in the base. `id` is unique within the market, so a trade can be sent again."""

    exchange: Name
    symbol: Symbol
    id: Name | Annotated[int, Meta(ge=0, le=2**63 - 1)]
    size: Number
    time: Time
    price: Annotated[Number | None, Meta(description="Not used: prices come from quotes.")] = None
    type: Name = SPOT

    def read(self) -> Trade:
        return Trade(self.symbol, str(self.id), self.size, _time_ms(self.time), self.type)


def _time_ms(time: str | int) -> int:
    try:
        return time if isinstance(time, int) else parse_time(time) // 10**6
    except Refused as refused:
        raise Unfit("bad_time", refused.message, "time") from None
