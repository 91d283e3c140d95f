"""What a trader is told of a message that did not pass."""

from collections.abc import Sequence

from msgspec import Struct

from common.amounts import plain
from fix.execution_reports import SIDES
from fix.inline.live_orders import LiveOrder, LiveOrders
from fix.protocol.messages import Message, Pairs, printable, timestamp
from fix.protocol.tags import Tag
from fix.protocol.values import (
    NEW_ORDERS,
    ORDERS_AND_REPLACES,
    REPLACES,
    Boolean,
    BusinessRejectReason,
    CxlRejReason,
    CxlRejResponseTo,
    ExecTransType,
    ExecType,
    MsgType,
    OrdRejReason,
    OrdStatus,
    Side,
)
from positions.rules.orders.reasons import Reason

_ECHOED = (
    Tag.CL_ORD_ID,
    Tag.ORIG_CL_ORD_ID,
    Tag.ACCOUNT,
    Tag.SYMBOL,
    Tag.SECURITY_ID,
    Tag.SECURITY_ID_SOURCE,
    Tag.SIDE,
)
_SIDES = (*SIDES, Side.AS_DEFINED, Side.OPPOSITE)
_MAX_ECHOED_LENGTH = 200
_KEPT_FOR_RESENDS = 200
_DUPLICATES = ("ORDER_ID_REUSED", "ORDER_ENDED")


class Block(Struct, gc=False):
    """A message that was held back, until the venue answers the TestRequest that took its place."""

    msg_type: str
    number: int
    echo: dict[str, str]
    reasons: Sequence[Reason]

    @classmethod
    def of(cls, message: Message, reasons: Sequence[Reason]) -> "Block":
        echo = {tag: text[:_MAX_ECHOED_LENGTH] for tag, text in message.only(_ECHOED).items()}
        if (quantity := message.get(Tag.ORDER_QTY)).replace(".", "", 1).isdecimal():
            echo[Tag.ORDER_QTY] = quantity[:_MAX_ECHOED_LENGTH]
        return cls(message.msg_type[:_MAX_ECHOED_LENGTH], message.number, echo, reasons)

    @property
    def order_id(self) -> str:
        return self.echo.get(Tag.CL_ORD_ID, "")


def text(reasons: Sequence[Reason]) -> str:
    return printable("; ".join(map(_sentence, reasons)))


def in_place_of(heartbeat: Message, block: Block, orders: LiveOrders, exec_id: str) -> bytes:
    if block.msg_type in NEW_ORDERS and block.order_id and block.echo.get(Tag.SIDE) in _SIDES:
        msg_type, body = (
            MsgType.EXECUTION_REPORT,
            _execution_report(block, orders, exec_id, heartbeat.version),
        )
    elif block.msg_type in REPLACES and block.order_id and Tag.ORIG_CL_ORD_ID in block.echo:
        msg_type, body = MsgType.ORDER_CANCEL_REJECT, _cancel_reject(block, orders)
    else:
        is_order = block.msg_type in ORDERS_AND_REPLACES
        why = BusinessRejectReason.OTHER if is_order else BusinessRejectReason.UNSUPPORTED_MESSAGE_TYPE
        msg_type = MsgType.BUSINESS_MESSAGE_REJECT
        body = [
            (Tag.REF_SEQ_NUM, block.number),
            (Tag.REF_MSG_TYPE, block.msg_type),
            (Tag.BUSINESS_REJECT_REF_ID, block.order_id),
            (Tag.BUSINESS_REJECT_REASON, why),
        ]
    orders.rejections[heartbeat.number] = rejection = (msg_type, [*body, (Tag.TEXT, text(block.reasons))])
    if len(orders.rejections) > _KEPT_FOR_RESENDS:
        del orders.rejections[next(iter(orders.rejections))]
    return heartbeat.replaced_by(*rejection)


def restored_in(gap_fill: Message, orders: LiveOrders) -> bytes:
    """To the venue they were Heartbeats, which it skips in a resend. The trader may have missed them."""
    first, following, out = gap_fill.number, gap_fill.get_int(Tag.NEW_SEQ_NO), []
    numbers = sorted(number for number in orders.rejections if first <= number < following)
    if not numbers:
        return gap_fill.raw
    for number in (*numbers, following):
        if first < number:
            out.append(
                gap_fill.resent_as(
                    first,
                    MsgType.SEQUENCE_RESET,
                    [(Tag.GAP_FILL_FLAG, Boolean.YES), (Tag.NEW_SEQ_NO, number)],
                )
            )
        if number < following:
            out.append(gap_fill.resent_as(number, *orders.rejections[number]))
        first = number + 1
    return b"".join(out)


def _execution_report(block: Block, orders: LiveOrders, exec_id: str, version: str) -> Pairs:
    # An earlier order of this id may stand, and the trader must not take it for rejected.
    venue_id, status = _id_and_status(orders.used_today.get(block.order_id, orders.find(block.order_id)))
    first = orders.find(block.order_id) if status != OrdStatus.REJECTED else None
    echo = {tag: value for tag, value in block.echo.items() if tag != Tag.ORIG_CL_ORD_ID}
    is_duplicate = status != OrdStatus.REJECTED or block.reasons[0].code in _DUPLICATES
    why = OrdRejReason.EXCEEDS_LIMIT if block.reasons[0].limit else OrdRejReason.BROKER_OPTION
    return [
        *(
            (Tag.ORDER_ID, venue_id),
            (Tag.EXEC_ID, exec_id),
            (Tag.EXEC_TRANS_TYPE, ExecTransType.NEW if version == "FIX.4.2" else None),
        ),
        *(
            (Tag.EXEC_TYPE, ExecType.REJECTED),
            (Tag.ORD_STATUS, status),
            (Tag.ORD_REJ_REASON, OrdRejReason.DUPLICATE_ORDER if is_duplicate else why),
        ),
        *(echo if Tag.SECURITY_ID in echo else {Tag.SYMBOL: "[N/A]"} | echo).items(),
        *(
            (Tag.LEAVES_QTY, _leaves(first)),
            (Tag.CUM_QTY, plain(first.cumulative) if first else 0),
            (Tag.AVG_PX, 0),
        ),
        (Tag.TRANSACT_TIME, timestamp()),
    ]


def _cancel_reject(block: Block, orders: LiveOrders) -> Pairs:
    order = orders.find(block.echo[Tag.ORIG_CL_ORD_ID]) or orders.ended.get(block.echo[Tag.ORIG_CL_ORD_ID])
    venue_id, status = _id_and_status(order)
    why = CxlRejReason.BROKER_OPTION if orders.find(block.echo[Tag.ORIG_CL_ORD_ID]) else CxlRejReason.TOO_LATE
    ids = [
        (Tag.ORDER_ID, venue_id),
        (Tag.CL_ORD_ID, block.order_id),
        (Tag.ORIG_CL_ORD_ID, block.echo[Tag.ORIG_CL_ORD_ID]),
    ]
    return [
        *ids,
        (Tag.ORD_STATUS, status),
        (Tag.CXL_REJ_RESPONSE_TO, CxlRejResponseTo.REPLACE),
        (Tag.CXL_REJ_REASON, CxlRejReason.UNKNOWN_ORDER if status == OrdStatus.REJECTED else why),
    ]


def _id_and_status(order: LiveOrder | None) -> tuple[str, str]:
    return (order.venue_id or "NONE", order.status) if order else ("NONE", OrdStatus.REJECTED)


def _leaves(order: LiveOrder | None) -> str:
    if order is None or order.is_cash:
        return "0"
    return plain(max(order.versions[0].quantity, order.filled) / order.lot - order.filled / order.lot)


def _sentence(reason: Reason) -> str:
    words = " ".join(filter(None, [reason.code, reason.subject, reason.pool and f"at {reason.pool}"]))
    figures = f"{reason.value} against a limit of {reason.limit}" if reason.value and reason.limit else ""
    figures += f" on {reason.peak_date}" if reason.peak_date else ""
    return ": ".join(filter(None, [words, figures, reason.detail]))
