"""A venue that fills market orders at once, and keeps limit orders until they are cancelled or `fill`ed."""

import secrets
import socketserver
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal

from common.amounts import ZERO, parse_amount, plain
from common.errors import Refused
from fix.protocol.endpoint import Ended
from fix.protocol.messages import Garbled, Message, Pairs, timestamp
from fix.simulated.ends import Line, StoringEndpoint


@dataclass
class Resting:
    order_id: str
    echo: dict[str, str]
    quantity: Decimal
    price: Decimal
    venue_id: str = field(default_factory=lambda: secrets.token_hex(6))
    filled: Decimal = ZERO

    @property
    def status(self) -> str:
        return "2" if self.filled >= self.quantity else "1" if self.filled else "0"


class Customer:
    """One trader's session and orders, which outlast its connections."""

    def __init__(self, logon: Message, price_of: Callable[[str], Decimal]) -> None:
        self.end = StoringEndpoint(logon.version, logon.route_back())
        self.orders: dict[str, Resting] = {}
        self.line: Line | None = None
        self._price_of = price_of

    def take(self, message: Message) -> None:
        try:
            if message.kind == "D":
                self._open(message)
            elif message.kind in ("F", "G"):
                self._amend(message)
            elif message.kind == "q":
                self.end.send("r", [("11", message.get("11")), ("37", "ALL"), ("530", 7), ("531", 7)])
                for order in list(self.orders.values()):
                    self._cancel(order, [])
            elif message.kind != "j":
                raise Refused("this venue takes only orders, replaces and cancels")
        except Refused as refused:
            self.end.send("j", [("45", message.number), ("372", message.kind), ("380", 0), ("58", refused)])

    def fill(self, order: Resting, quantity: Decimal) -> None:
        order.filled += quantity
        if order.status == "2":
            del self.orders[order.order_id]
        exec_type = order.status if self.end.version == "FIX.4.2" else "F"
        self._report(order, exec_type, order.status, [("32", plain(quantity)), ("31", plain(order.price))])

    def _open(self, message: Message) -> None:
        is_limit = message.get("40") == "2"
        price = parse_amount(message.get("44"), "44") if is_limit else self._price_of(message.get("55"))
        echo, quantity = message.only(("55", "54", "15", "64")), parse_amount(message.get("38"), "38")
        order = self.orders[message.get("11")] = Resting(message.get("11"), echo, quantity, price)
        self._report(order, "0", "0", [])
        if not is_limit:
            self.fill(order, order.quantity)

    def _amend(self, message: Message) -> None:
        ids = message.only(("11", "41"))
        order = self.orders.get(message.get("41"))
        if order and message.kind == "F":
            self._cancel(order, ids.items())
        elif order and (quantity := parse_amount(message.get("38"), "38")) > order.filled:
            price = parse_amount(message.get("44") or order.price, "44")
            self.orders[message.get("11")] = self.orders.pop(order.order_id)
            order.order_id, order.quantity, order.price = message.get("11"), quantity, price
            self._report(order, "5", order.status, ids.items())
        else:
            standing = (
                [("37", order.venue_id), ("39", order.status)] if order else [("37", "NONE"), ("39", "8")]
            )
            why = [("434", 1 if message.kind == "F" else 2), ("102", 0 if order else 1)]
            self.end.send("9", [*ids.items(), *standing, *why])

    def _cancel(self, order: Resting, ids: Pairs) -> None:
        del self.orders[order.order_id]
        self._report(order, "4", "4", ids)

    def _report(self, order: Resting, exec_type: str, status: str, more: Pairs) -> None:
        leaves = ZERO if status == "4" else order.quantity - order.filled
        body = {"37": order.venue_id, "11": order.order_id, "17": secrets.token_hex(8), **order.echo}
        body |= {"20": "0" if self.end.version == "FIX.4.2" else "", "150": exec_type, "39": status}
        body |= {"38": plain(order.quantity), "151": plain(leaves), "14": plain(order.filled)}
        body |= {"6": plain(order.price if order.filled else ZERO), "60": timestamp()}
        self.end.send("8", {**body, **dict(more)}.items())


class SimulatedVenue(socketserver.ThreadingTCPServer):
    """It takes any Logon; one with a reset drops that trader's orders. Hold `lock` to touch a customer."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 256

    def __init__(self, address: tuple[str, int], price_of: Callable[[str], Decimal]) -> None:
        super().__init__(address, socketserver.BaseRequestHandler)
        self.customers: dict[str, Customer] = {}
        self.lock = threading.Lock()
        self._price_of = price_of

    def take(self, customer: Customer, message: Message) -> None:
        customer.take(message)

    def finish_request(self, request: object, client_address: object) -> None:
        line, customer = Line(request), None  # type: ignore[arg-type]
        with suppress(OSError, Ended, Garbled):
            while True:
                messages = line.read(0.05)
                with self.lock:
                    if customer is None and messages:
                        customer = self._connect(messages[0], line)
                    if customer:
                        self._converse(customer, line, messages)

    def _connect(self, logon: Message, line: Line) -> Customer:
        name = logon.get("49")
        if not (name and logon.get("56")):
            raise Ended
        if name not in self.customers or logon.get("141") == "Y":
            self.customers[name] = Customer(logon, self._price_of)
        customer = self.customers[name]
        customer.line = line
        customer.end.connect(time.monotonic())
        return customer

    def _converse(self, customer: Customer, line: Line, messages: list[Message]) -> None:
        if customer.line is not line:
            raise Ended
        try:
            for message in messages:
                if customer.end.receive(message, time.monotonic()):
                    self.take(customer, message)
            customer.end.tick(time.monotonic())
        finally:
            line.write(customer.end.take_outbox())
