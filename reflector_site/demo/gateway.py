"""A simulated gateway and its venue. It keeps a gateway's four duties, through the public API only."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from random import Random
from typing import Any
from urllib.parse import urlencode
from uuid import uuid4

from reflector_client import Client, ClientError, Fill, Order, Refused
from reflector_client.messages import VenueEvent
from reflector_site.demo import trader as rules
from reflector_site.demo.trader import Trader

_STEPS_PER_LOOK = 5
_ORDERS_PER_MISTAKE = 8
_CENT = Decimal("0.01")


@dataclass
class _Working:
    order: Order
    trade_date: date
    filled: Decimal = Decimal(0)


class Gateway:
    def __init__(self, trader: Trader, client: Client, get: Callable[[str], Any], chance: Random) -> None:
        """`get` reads a route that the client has no call for."""
        self.trader = trader
        self._client, self._get, self._chance = client, get, chance
        self._working: list[_Working] = []
        self._unreported: deque[Callable[[], object]] = deque()
        self._rates: dict[str, Decimal] = {}
        self._steps = self._orders = 0
        # An earlier start may have left orders, as may a request that got no answer.
        self._in_doubt = True

    def step(self) -> None:
        """One thing happens. After a ClientError, the next step makes good what this one left open."""
        try:
            self._report()
            if self._in_doubt or self._steps % _STEPS_PER_LOOK == 0:
                self._look()
            self._steps += 1
            if self._chance.random() >= len(self._working) / rules.MAX_LIVE_ORDERS:
                self._place()
            else:
                (act,) = self._chance.choices([self._fill, self._replace, self._cancel], [3, 1, 1])
                act(self._chance.choice(self._working))
            self._report()
        except ClientError:
            self._in_doubt = True
            raise

    def _report(self) -> None:
        """What the venue said is kept, in order, until Reflector has answered it."""
        while self._unreported:
            try:
                self._unreported[0]()
            except Refused:
                self._unreported.popleft()
                raise
            self._unreported.popleft()

    def _look(self) -> None:
        standing = self._client.heartbeat(self.trader.user)
        if self._in_doubt or standing.cancel_all or standing.resync_required:
            self._cancel_all()
        if standing.resync_required:
            self._client.resync(self.trader.user, [])
        self._rates = {code: Decimal(rate) for code, rate in self._get("rates/")["rates"].items()}
        self._in_doubt = False

    def _cancel_all(self) -> None:
        listed = self._get(f"orders/?{urlencode({'user': self.trader.user, 'status': 'live'})}")["results"]
        known = {working.order.order_id for working in self._working}
        for order_id in known | {order["order_id"] for order in listed}:
            self._say(order_id, "canceled")
        self._working.clear()
        self._report()

    def _place(self) -> None:
        position = self._client.position(self.trader.user)
        net = {code: Decimal(held["net"]) for code, held in position["currencies"].items()}
        if not (wish := rules.wish(self.trader, net, self._rates, self._chance)):
            return
        self._orders += 1
        if is_mistake := self._orders % _ORDERS_PER_MISTAKE == 0:
            wish = rules.too_large(self.trader, wish, self._chance)
        today = date.fromisoformat(position["business_date"])
        # All for one date: if a roll took only a part of its fills, the rest would no longer net out.
        terms = f"{wish.asset}/USD", wish.side, wish.quantity, wish.price
        order = Order(self.trader.user, uuid4().hex, *terms, settle_date=today + timedelta(1))
        if not self._client.order(order):
            return
        if is_mistake:
            # Someone has raised the limits. The position stays bounded all the same.
            self._say(order.order_id, "rejected")
        else:
            self._working.append(_Working(order, today))

    def _fill(self, working: _Working) -> None:
        order, asset = working.order, _asset(working.order)
        left, lot = Decimal(order.quantity) - working.filled, self.trader.lots[asset]
        quantity = self._chance.choice([left, left, left // (2 * lot) * lot or left])
        legs = [(asset, quantity), ("USD", (quantity * _price(order)).quantize(_CENT))]
        (buy_ccy, buy_amt), (sell_ccy, sell_amt) = legs if order.side == "buy" else reversed(legs)
        fill = Fill(
            user=order.user,
            order_id=order.order_id,
            exec_id=uuid4().hex,
            venue_name="DEMO",
            trade_date=working.trade_date,
            settle_date=order.settle_date,
            buy_ccy=buy_ccy,
            buy_amt=buy_amt,
            sell_ccy=sell_ccy,
            sell_amt=sell_amt,
        )
        self._unreported.append(partial(self._client.fill, fill))
        working.filled += quantity
        if quantity == left:
            self._working.remove(working)

    def _replace(self, working: _Working) -> None:
        old = working.order
        total = rules.usual_quantity(self.trader, _asset(old), _price(old), self._chance)
        if total <= working.filled:
            self._cancel(working)
            return
        new = replace(old, order_id=uuid4().hex, quantity=total, replaces=old.order_id)
        if not self._client.order(new):
            return
        if self._chance.random() < 0.2:
            self._say(new.order_id, "replace_rejected")
        else:
            self._say(new.order_id, "replaced")
            working.order = new

    def _cancel(self, working: _Working) -> None:
        self._working.remove(working)
        self._say(working.order.order_id, "canceled")

    def _say(self, order_id: str, event: VenueEvent) -> None:
        self._unreported.append(partial(self._client.report, self.trader.user, order_id, event))


def _asset(order: Order) -> str:
    return order.symbol.partition("/")[0]


def _price(order: Order) -> Decimal:
    assert order.price is not None
    return Decimal(order.price)
