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
from fix.protocol.endpoint import SessionEnded
from fix.protocol.messages import Garbled, Message, Pairs, timestamp
from fix.protocol.tags import Tag
from fix.protocol.values import (
    Boolean,
    BusinessRejectReason,
    CxlRejReason,
    CxlRejResponseTo,
    ExecTransType,
    ExecType,
    MassCancel,
    MsgType,
    OrdStatus,
    OrdType,
)
from fix.simulated.connections import Connection, StoringEndpoint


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
        return (
            OrdStatus.FILLED
            if self.filled >= self.quantity
            else OrdStatus.PARTIALLY_FILLED
            if self.filled
            else OrdStatus.NEW
        )


class Customer:
    """One trader's session and orders, which outlast its connections."""

    def __init__(self, logon: Message, price_of: Callable[[str], Decimal]) -> None:
        self.end = StoringEndpoint(logon.version, logon.route_back())
        self.orders: dict[str, Resting] = {}
        self.connection: Connection | None = None
        self._price_of = price_of

    def take(self, message: Message) -> None:
        try:
            if message.msg_type == MsgType.NEW_ORDER_SINGLE:
                self._open(message)
            elif message.msg_type in (MsgType.ORDER_CANCEL_REQUEST, MsgType.ORDER_CANCEL_REPLACE_REQUEST):
                self._amend(message)
            elif message.msg_type == MsgType.ORDER_MASS_CANCEL_REQUEST:
                self.end.send(
                    MsgType.ORDER_MASS_CANCEL_REPORT,
                    [
                        (Tag.CL_ORD_ID, message.get(Tag.CL_ORD_ID)),
                        (Tag.ORDER_ID, "ALL"),
                        (Tag.MASS_CANCEL_REQUEST_TYPE, MassCancel.ALL_ORDERS),
                        (Tag.MASS_CANCEL_RESPONSE, MassCancel.ALL_ORDERS),
                    ],
                )
                for order in list(self.orders.values()):
                    self._cancel(order, [])
            elif message.msg_type != MsgType.BUSINESS_MESSAGE_REJECT:
                raise Refused("this venue takes only orders, replaces and cancels")
        except Refused as refused:
            self.end.send(
                MsgType.BUSINESS_MESSAGE_REJECT,
                [
                    (Tag.REF_SEQ_NUM, message.number),
                    (Tag.REF_MSG_TYPE, message.msg_type),
                    (Tag.BUSINESS_REJECT_REASON, BusinessRejectReason.OTHER),
                    (Tag.TEXT, refused),
                ],
            )

    def fill(self, order: Resting, quantity: Decimal) -> None:
        order.filled += quantity
        if order.status == OrdStatus.FILLED:
            del self.orders[order.order_id]
        exec_type = order.status if self.end.version == "FIX.4.2" else ExecType.TRADE
        self._report(
            order,
            exec_type,
            order.status,
            [(Tag.LAST_QTY, plain(quantity)), (Tag.LAST_PX, plain(order.price))],
        )

    def _open(self, message: Message) -> None:
        is_limit = message.get(Tag.ORD_TYPE) == OrdType.LIMIT
        price = (
            parse_amount(message.get(Tag.PRICE), Tag.PRICE)
            if is_limit
            else self._price_of(message.get(Tag.SYMBOL))
        )
        echo, quantity = (
            message.only((Tag.SYMBOL, Tag.SIDE, Tag.CURRENCY, Tag.SETTL_DATE)),
            parse_amount(message.get(Tag.ORDER_QTY), Tag.ORDER_QTY),
        )
        order = self.orders[message.get(Tag.CL_ORD_ID)] = Resting(
            message.get(Tag.CL_ORD_ID), echo, quantity, price
        )
        self._report(order, ExecType.NEW, OrdStatus.NEW, [])
        if not is_limit:
            self.fill(order, order.quantity)

    def _amend(self, message: Message) -> None:
        ids = message.only((Tag.CL_ORD_ID, Tag.ORIG_CL_ORD_ID))
        order = self.orders.get(message.get(Tag.ORIG_CL_ORD_ID))
        if order and message.msg_type == MsgType.ORDER_CANCEL_REQUEST:
            self._cancel(order, ids.items())
        elif order and (quantity := parse_amount(message.get(Tag.ORDER_QTY), Tag.ORDER_QTY)) > order.filled:
            price = parse_amount(message.get(Tag.PRICE) or order.price, Tag.PRICE)
            self.orders[message.get(Tag.CL_ORD_ID)] = self.orders.pop(order.order_id)
            order.order_id, order.quantity, order.price = message.get(Tag.CL_ORD_ID), quantity, price
            self._report(order, ExecType.REPLACED, order.status, ids.items())
        else:
            state = (
                [(Tag.ORDER_ID, order.venue_id), (Tag.ORD_STATUS, order.status)]
                if order
                else [(Tag.ORDER_ID, "NONE"), (Tag.ORD_STATUS, OrdStatus.REJECTED)]
            )
            why = [
                (
                    Tag.CXL_REJ_RESPONSE_TO,
                    CxlRejResponseTo.CANCEL
                    if message.msg_type == MsgType.ORDER_CANCEL_REQUEST
                    else CxlRejResponseTo.REPLACE,
                ),
                (Tag.CXL_REJ_REASON, CxlRejReason.TOO_LATE if order else CxlRejReason.UNKNOWN_ORDER),
            ]
            self.end.send(MsgType.ORDER_CANCEL_REJECT, [*ids.items(), *state, *why])

    def _cancel(self, order: Resting, ids: Pairs) -> None:
        del self.orders[order.order_id]
        self._report(order, ExecType.CANCELED, OrdStatus.CANCELED, ids)

    def _report(self, order: Resting, exec_type: str, status: str, more: Pairs) -> None:
        leaves = ZERO if status == OrdStatus.CANCELED else order.quantity - order.filled
        body = {
            Tag.ORDER_ID: order.venue_id,
            Tag.CL_ORD_ID: order.order_id,
            Tag.EXEC_ID: secrets.token_hex(8),
            **order.echo,
        }
        body |= {
            Tag.EXEC_TRANS_TYPE: ExecTransType.NEW if self.end.version == "FIX.4.2" else "",
            Tag.EXEC_TYPE: exec_type,
            Tag.ORD_STATUS: status,
        }
        body |= {
            Tag.ORDER_QTY: plain(order.quantity),
            Tag.LEAVES_QTY: plain(leaves),
            Tag.CUM_QTY: plain(order.filled),
        }
        body |= {Tag.AVG_PX: plain(order.price if order.filled else ZERO), Tag.TRANSACT_TIME: timestamp()}
        self.end.send(MsgType.EXECUTION_REPORT, {**body, **dict(more)}.items())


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
        connection, customer = Connection(request), None  # type: ignore[arg-type]
        with suppress(OSError, SessionEnded, Garbled):
            while True:
                messages = connection.read(0.05)
                with self.lock:
                    if customer is None and messages:
                        customer = self._connect(messages[0], connection)
                    if customer:
                        self._converse(customer, connection, messages)

    def _connect(self, logon: Message, connection: Connection) -> Customer:
        name = logon.get(Tag.SENDER_COMP_ID)
        if not (name and logon.get(Tag.TARGET_COMP_ID)):
            raise SessionEnded
        if name not in self.customers or logon.get(Tag.RESET_SEQ_NUM_FLAG) == Boolean.YES:
            self.customers[name] = Customer(logon, self._price_of)
        customer = self.customers[name]
        customer.connection = connection
        customer.end.connect(time.monotonic())
        return customer

    def _converse(self, customer: Customer, connection: Connection, messages: list[Message]) -> None:
        if customer.connection is not connection:
            raise SessionEnded
        try:
            for message in messages:
                if customer.end.receive(message, time.monotonic()):
                    self.take(customer, message)
            customer.end.tick(time.monotonic())
        finally:
            connection.write(customer.end.take_outbox())
