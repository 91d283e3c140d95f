from collections.abc import Iterable
from itertools import islice
from math import inf
from typing import Annotated, Any

from django.http import HttpResponse
from msgspec import Meta, Struct, field
from rest_framework.request import Request

from common.access import FEEDS, READERS
from common.api import ApiView, describe, parse_body, parse_query, read_body, reply
from common.errors import Refused, TooLarge
from common.shapes import Number, Strict
from routing import answers, publishing
from routing.engine.routes import MAX_TRADES
from routing.lines import OVERLONG, read_lines
from routing.prices import Node, Price, parse_price

# More than a full body of real prices. It bounds the list of causes that a body of junk earns.
MAX_PRICES = 50_000

NodeText = Annotated[
    str,
    Meta(
        min_length=3,
        description="EXCHANGE:CURRENCY",
        examples=["KRAKEN:BTC"],
        extra_json_schema={"pattern": r"^[^:\x00]+:[^\x00]+$"},
    ),
]
Text = Annotated[str, Meta(pattern=r"^[^\x00]*$")]
Exchanges = Annotated[Text, Meta(description="Names of exchanges, separated by commas.")]
# Any value is let in: a bad number is an ignored price, not a malformed request.
Factor = Annotated[Any, Meta(description="A positive decimal, as a string or a number.")]


class NewPrice(Strict):
    time: Text
    exchange: Text
    base: Text = field(name="from")
    quote: Text = field(name="to")
    forward: Factor
    backward: Factor


class IgnoredPrice(Struct):
    """`line` is the line of the text or the place in the list, from 1."""

    line: int
    reason: str


class PricesTaken(Struct):
    accepted: int
    ignored: list[IgnoredPrice]


class BestRateQuery(Strict):
    source: NodeText = field(name="from")
    target: NodeText = field(name="to")

    def ends(self) -> tuple[Node, Node]:
        return answers.parse_node(self.source, "from"), answers.parse_node(self.target, "to")


class RouteQuery(BestRateQuery):
    max_trades: Annotated[int, Meta(ge=1, le=MAX_TRADES)] = 3
    max_age: Annotated[float, Meta(ge=0, le=10**12, description="Seconds. Without it, any age.")] = inf
    include: Exchanges = ""
    exclude: Exchanges = ""
    amount: Annotated[Number | None, Meta(description="Of the first currency. Sizes must cover it.")] = None
    unchecked: Annotated[bool, Meta(description="Use dead and far markets too, and carry any asset.")] = False


class PricesView(ApiView):
    write_roles = FEEDS

    @describe("publish_prices", {200: PricesTaken}, body=list[NewPrice | Text], text_body=True)
    def post(self, request: Request) -> HttpResponse:
        """Add price lines, or a list of prices, to the rate graph. A bad or late price is `ignored`."""
        items = dict(islice(_numbered_items(request), MAX_PRICES + 1))
        if len(items) > MAX_PRICES:
            raise TooLarge(f"a body has at most {MAX_PRICES:,} prices")
        accepted, ignored = publishing.publish(items.values(), _read_price)
        numbers = list(items)
        return reply(PricesTaken(accepted, [IgnoredPrice(numbers[at], why) for at, why in ignored.items()]))


class BestRateView(ApiView):
    read_roles = READERS

    @describe("get_best_rate", {200: answers.BestRate}, query=BestRateQuery)
    def get(self, request: Request) -> HttpResponse:
        """The best rate over any number of trades, without fees, and a gaining loop if there is one."""
        return reply(answers.best_rate(*parse_query(request, BestRateQuery).ends()))


class RoutesView(ApiView):
    read_roles = READERS

    @describe("get_route", {200: answers.BestRoute}, query=RouteQuery)
    def get(self, request: Request) -> HttpResponse:
        """The best path of a few trades that never returns to a currency, after each exchange's fee."""
        query = parse_query(request, RouteQuery)
        route = answers.best_route(
            *query.ends(),
            max_trades=query.max_trades,
            max_age_seconds=query.max_age,
            include=query.include.replace(",", " ").split(),
            exclude=query.exclude.replace(",", " ").split(),
            amount=query.amount,
            unchecked=query.unchecked,
        )
        return reply(route)


def _numbered_items(request: Request) -> Iterable[tuple[int, NewPrice | str | None]]:
    body, content_type = read_body(request), request.content_type.lower()
    # curl calls whatever it sends a form, so without either type the first character decides.
    is_text = content_type.startswith("text/plain") or not (
        "json" in content_type or body.lstrip().startswith((b"[", b"{"))
    )
    if is_text:
        return ((at, line) for at, line in enumerate(read_lines([body]), 1) if line is None or line.strip())
    return enumerate(parse_body(request, list[NewPrice | Text]), 1)


def _read_price(item: NewPrice | str | None) -> Price:
    if item is None:
        raise Refused(OVERLONG)
    if isinstance(item, str):
        return parse_price(item.split())
    return parse_price(
        [item.time, item.exchange, item.base, item.quote, str(item.forward), str(item.backward)]
    )
