"""The kill switch: the gateway takes the trader's place in the session, and cancels in its name."""

import re
import uuid

from common.amounts import EXACT, plain
from fix.inline.live_orders import LiveOrder
from fix.inline.session import Session
from fix.protocol import messages
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from fix.protocol.values import MassCancel, MsgType

_OF_AN_ORDER = (
    Tag.ACCOUNT,
    Tag.SYMBOL,
    Tag.SECURITY_ID,
    Tag.SECURITY_ID_SOURCE,
    Tag.SIDE,
    Tag.SECURITY_TYPE,
    Tag.PRODUCT,
)
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_OURS = re.compile(r"(.*-X)([0-9]{4})")

# An order's latest id, and how many versions it had: a cancel may be refused only while a replace is open.
Target = tuple[str, int]


def id_after(last: str) -> str:
    """Some venues take only numbers or UUIDs, and some only ids that increase."""
    if last.isascii() and last.isdecimal():
        return str(int(last) + 1).zfill(len(last))
    if _UUID.fullmatch(last):
        return str(uuid.UUID(int=(uuid.UUID(last).int + 1) % 2**128))
    ours = _OURS.fullmatch(last)
    return f"{ours[1]}{int(ours[2]) + 1:04}" if ours else f"{last}-X0001"


class Stop:
    """From its start, nothing more of the trader's may go to the venue: its numbers are taken."""

    def __init__(self, session: Session, *, mass_cancel: bool) -> None:
        self._session, self._orders = session, session.orders
        self._first = session.last_out + 1
        self._sent: list[tuple[str, list[tuple[str, object]], str]] = []
        self._outbox: list[bytes] = []
        self._tried: set[Target] = set()
        self._awaited: dict[str, str] = {}  # a cancel's id -> the key of its order
        self._by_number: dict[int, str] = {}
        self.awaits_mass_cancel = self._at_once = mass_cancel
        self.has_logged_out = False
        # What the venue still lacks of the trader's would hold up the cancels behind it.
        for asked in session.asked_again[-1:]:
            if asked.start < self._first:
                self._outbox.append(self._gap_fill(max(1, asked.start)))
        if mass_cancel:
            self._send(
                MsgType.ORDER_MASS_CANCEL_REQUEST,
                [
                    (Tag.CL_ORD_ID, self._new_id()),
                    (Tag.MASS_CANCEL_REQUEST_TYPE, MassCancel.ALL_ORDERS),
                    (Tag.TRANSACT_TIME, messages.timestamp()),
                ],
            )

    @property
    def next_number(self) -> int:
        return self._first + len(self._sent)

    @property
    def is_done(self) -> bool:
        if self._at_once:
            return not (self.awaits_mass_cancel or self._orders)
        return not any(key in self._orders.by_key for key in self._awaited.values())

    def one_by_one(self) -> None:
        """For what a mass cancel has left."""
        self.awaits_mass_cancel = self._at_once = False

    def log_out(self, text: str) -> None:
        self.has_logged_out = True
        self._send(MsgType.LOGOUT, [(Tag.TEXT, text)])

    def to_venue(self) -> bytes:
        for order in () if self._at_once or self.has_logged_out else self._orders:
            if (target := (order.versions[-1].order_id, len(order.versions))) not in self._tried:
                self._tried.add(target)
                self._cancel(order)
        data, self._outbox = b"".join(self._outbox), []
        return data

    def hear(self, message: Message) -> None:
        if message.msg_type == MsgType.TEST_REQUEST:
            self._send(MsgType.HEARTBEAT, [(Tag.TEST_REQ_ID, message.get(Tag.TEST_REQ_ID))])
        elif message.msg_type == MsgType.RESEND_REQUEST:
            self._send_again(max(1, message.get_int(Tag.BEGIN_SEQ_NO)))
        elif message.msg_type == MsgType.ORDER_MASS_CANCEL_REPORT:
            self.awaits_mass_cancel = False
            if message.get(Tag.MASS_CANCEL_RESPONSE) == MassCancel.REJECTED:
                self.one_by_one()
        elif message.msg_type == MsgType.ORDER_CANCEL_REJECT:
            self._awaited.pop(message.get(Tag.CL_ORD_ID), None)
        elif message.msg_type in (MsgType.REJECT, MsgType.BUSINESS_MESSAGE_REJECT):
            self._awaited.pop(
                self._by_number.get(
                    message.get_int(Tag.REF_SEQ_NUM), message.get(Tag.BUSINESS_REJECT_REF_ID)
                ),
                None,
            )
            if (
                message.get_int(Tag.REF_SEQ_NUM) == self._first
                or message.get(Tag.REF_MSG_TYPE) == MsgType.ORDER_MASS_CANCEL_REQUEST
            ):
                self.one_by_one()

    def _cancel(self, order: LiveOrder) -> None:
        last, cancel_id = order.versions[-1], self._new_id()
        body: list[tuple[str, object]] = [
            (Tag.ORIG_CL_ORD_ID, last.order_id),
            (Tag.ORDER_ID, order.venue_id),
            (Tag.CL_ORD_ID, cancel_id),
        ]
        body += [(tag, order.echo.get(tag)) for tag in _OF_AN_ORDER]
        if Tag.CASH_ORDER_QTY in order.echo:
            body.append((Tag.CASH_ORDER_QTY, plain(last.quantity)))
        else:
            body.append((Tag.ORDER_QTY, plain(EXACT.divide(last.quantity, order.lot))))
        self._orders.add_alias(order, cancel_id)
        self._orders.use(cancel_id, order)
        self._awaited[cancel_id], self._by_number[self.next_number] = order.key, cancel_id
        self._send(MsgType.ORDER_CANCEL_REQUEST, [*body, (Tag.TRANSACT_TIME, messages.timestamp())])

    def _new_id(self) -> str:
        state = self._orders.state
        state.last_id = id_after(state.last_id or str(state.logon_id))
        while self._orders.is_used(state.last_id) or self._orders.find(state.last_id):
            state.last_id = id_after(state.last_id)
        return state.last_id

    def _send(self, msg_type: str, body: list[tuple[str, object]]) -> None:
        session = self._session
        self._outbox.append(
            messages.compose(session.version, msg_type, session.route, self.next_number, body)
        )
        self._sent.append((msg_type, body, messages.timestamp()))

    def _send_again(self, first: int) -> None:
        if first < self._first:
            self._outbox.append(self._gap_fill(first))
        version, route = self._session.version, self._session.route
        for number, (msg_type, body, sent_at) in enumerate(self._sent, self._first):
            if number >= first:
                self._outbox.append(
                    messages.compose(version, msg_type, route, number, body, first_sent=sent_at)
                )

    def _gap_fill(self, first: int) -> bytes:
        return messages.gap_fill(self._session.version, self._session.route, first, self._first)
