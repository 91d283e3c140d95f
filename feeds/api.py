from typing import Annotated, Any

from django.http import HttpResponse
from django.utils import timezone
from msgspec import Meta, Struct
from rest_framework.request import Request

from common.access import EVERYONE, FEEDS
from common.api import ApiView, describe, parse_body, reply
from common.shapes import MAX_BATCH
from feeds import health, intake
from feeds.prices import explanations, market_prices
from feeds.sources.push import NewQuote, NewTrade

_QUOTES = NewQuote | Annotated[list[NewQuote], Meta(max_length=MAX_BATCH)]
_TRADES = NewTrade | Annotated[list[NewTrade], Meta(max_length=MAX_BATCH)]


class IgnoredItem(Struct):
    """`line` is the place in the list, from 1."""

    line: int
    reason: str


class ItemsTaken(Struct):
    accepted: int
    ignored: list[IgnoredItem]


class QuotesView(ApiView):
    write_roles = FEEDS

    @describe("push_quotes", {200: ItemsTaken}, body=_QUOTES)
    def post(self, request: Request) -> HttpResponse:
        """Add quotes of exchanges that have a push feed. One that cannot be used is `ignored`."""
        return _take(request, _QUOTES)


class TradesView(ApiView):
    write_roles = FEEDS

    @describe("push_trades", {200: ItemsTaken}, body=_TRADES)
    def post(self, request: Request) -> HttpResponse:
        """Add trades to their markets' 24-hour volume. A duplicate or one that is too late is `ignored`."""
        return _take(request, _TRADES)


class PricedAssetsView(ApiView):
    read_roles = EVERYONE

    @describe("list_exchange_rates", {200: list[explanations.PricedAsset]})
    def get(self, request: Request) -> HttpResponse:
        """Every asset that the feeds price now, in USD."""
        return reply(explanations.priced_assets())


class ExchangeRateView(ApiView):
    read_roles = EVERYONE

    @describe("get_exchange_rate", {200: explanations.ExchangeRate})
    def get(self, request: Request, base: str, quote: str) -> HttpResponse:
        """Any cross, with its path and the markets used and dropped. 404 says why an asset has no price."""
        return reply(explanations.exchange_rate(base, quote))


class FeedsView(ApiView):
    read_roles = EVERYONE

    @describe("list_feeds", {200: list[health.FeedHealth]})
    def get(self, request: Request) -> HttpResponse:
        """Each feed's last success, last error and dropped quotes."""
        return reply(health.feeds())


def _take(request: Request, shape: Any) -> HttpResponse:
    body = parse_body(request, shape)
    items = body if isinstance(body, list) else [body]
    ignored = intake.take_pushed(items, timezone.now())
    market_prices.expire_latest()
    return reply(
        ItemsTaken(len(items) - len(ignored), [IgnoredItem(at + 1, why) for at, why in ignored.items()])
    )
