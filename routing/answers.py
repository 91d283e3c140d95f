"""Questions to the shared graph, answered as the API and the pages show them."""

import time
from collections.abc import Iterable
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal
from math import inf
from typing import Literal

from msgspec import UNSET, Struct, UnsetType, field

from common.errors import Refused
from routing import fees
from routing.engine.graph import Status
from routing.engine.paths import Leg, Path
from routing.engine.routes import Bounds
from routing.prices import Node, Omission
from routing.store.graph_copy import GraphCopy
from routing.times import SECOND_NS

_SHOWN = Context(prec=28, Emax=MAX_EMAX, Emin=MIN_EMIN)
_MAX_PLAIN_EXPONENT = 60

_copy = GraphCopy()


class RouteLeg(Struct):
    """One unit of `from` buys `price` of `to`, or `rate` after the fee. `age` is in seconds.

    On a route, `size` is how much of `from` the price is good for, and `amount` how much of it is sold.
    """

    exchange: str
    sold: str = field(name="from")
    bought: str = field(name="to")
    price: str
    fee_percent: str
    rate: str
    age: float
    size: str | UnsetType | None = UNSET
    amount: str | UnsetType = UNSET


class LeftOut(Struct):
    """A trade or a transfer that a better route would have made."""

    source: Node = field(name="from")
    target: Node = field(name="to")
    reason: Omission


class BestRate(Struct):
    """`loop` is a gaining loop, if the graph has one. It ends at the node where it starts."""

    status: Status
    rate: str | None
    path: list[Node]
    legs: list[RouteLeg]
    loop: list[Node]
    loop_legs: list[RouteLeg]
    loop_product: str | None


class BestRoute(Struct, omit_defaults=True):
    status: Literal["ok", "impossible"]
    rate: str | None
    path: list[Node]
    legs: list[RouteLeg]
    left_out: list[LeftOut] = []


def best_rate(source: Node, target: Node) -> BestRate:
    """The answer of `reflector best-rate`: any number of trades, no fees, prices of any age."""
    status, path, loop = _copy.best_rate(source, target)
    now_ns = time.time_ns()
    loop_product, loop_nodes, loop_legs = _present(loop, now_ns, {})
    return BestRate(status, *_present(path, now_ns, {}), loop_nodes, loop_legs, loop_product)


def best_route(
    source: Node,
    target: Node,
    *,
    max_trades: int = 3,
    max_age_seconds: float | None = None,
    include: Iterable[str] = (),
    exclude: Iterable[str] = (),
    amount: Decimal | None = None,
    unchecked: bool = False,
) -> BestRoute:
    """The best path that can be traded. An empty `include` allows every exchange."""
    now_ns, shares = time.time_ns(), fees.shares()
    bounds = Bounds(
        max_trades=max_trades,
        not_before_seconds=-inf if max_age_seconds is None else now_ns / SECOND_NS - max_age_seconds,
        fees=shares,
        include=frozenset(include) or None,
        exclude=frozenset(exclude),
        amount=amount,
        unchecked=unchecked,
    )
    path, omitted = _copy.route(source, target, bounds)
    rate, stops, legs = _present(path, now_ns, shares)
    if path:
        _add_sizes(legs, path, amount)
    return BestRoute("ok" if path else "impossible", rate, stops, legs, [LeftOut(*step) for step in omitted])


def nodes() -> list[Node]:
    """Every (exchange, currency) that has a price, sorted."""
    return _copy.nodes()


def parse_node(text: str, field_name: str = "") -> Node:
    exchange, _, currency = text.partition(":")
    if not (exchange and currency):
        raise Refused("must be EXCHANGE:CURRENCY, such as KRAKEN:BTC", field_name)
    return exchange, currency


def _present(
    path: Path | None, now_ns: int, shares: dict[str, Decimal]
) -> tuple[str | None, list[Node], list[RouteLeg]]:
    if not path:
        return None, [], []
    legs = [_present_leg(leg, now_ns, shares.get(leg.price.exchange, Decimal(0))) for leg in path.legs]
    return _decimal_text(path.rate), list(path.nodes), legs


def _present_leg(leg: Leg, now_ns: int, share: Decimal) -> RouteLeg:
    return RouteLeg(
        exchange=leg.price.exchange,
        sold=leg.sold,
        bought=leg.bought,
        price=_decimal_text(leg.price.factor(leg.sold)),
        fee_percent=_decimal_text(share * 100),
        rate=_decimal_text(leg.rate),
        age=round((now_ns - leg.price.time_ns) / SECOND_NS, 3),
    )


def _add_sizes(shown: list[RouteLeg], path: Path, amount: Decimal | None) -> None:
    for each, leg, sold in zip(shown, path.legs, path.amounts(amount or Decimal(0)), strict=True):
        if amount:
            each.amount, each.size = _decimal_text(sold), None
        if size := leg.price.size(leg.sold):
            each.size = _decimal_text(size)


def _decimal_text(value: Decimal) -> str:
    value = _SHOWN.normalize(value)
    return format(value, "f" if abs(value.adjusted()) <= _MAX_PLAIN_EXPONENT else "e")
