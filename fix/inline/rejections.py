"""What a trader is told of a message that did not pass."""

from collections.abc import Sequence

from msgspec import Struct

from common.amounts import plain
from fix.execution_reports import SIDES
from fix.inline.live_orders import REJECTED, LiveOrder, LiveOrders
from fix.protocol.messages import SEQUENCE_RESET, Message, Pairs, printable, timestamp
from fix.risk import Reason

_ECHOED = ("11", "41", "1", "55", "48", "22", "54")
_MAX_ECHOED_LENGTH = 200
_KEPT_FOR_RESENDS = 200
_DUPLICATES = ("ORDER_ID_REUSED", "ORDER_ENDED")


class Block(Struct, gc=False):
    """A message that was held back, until the venue answers the TestRequest that took its place."""

    kind: str
    number: int
    echo: dict[str, str]
    reasons: Sequence[Reason]

    @classmethod
    def of(cls, message: Message, reasons: Sequence[Reason]) -> "Block":
        echo = {tag: text[:_MAX_ECHOED_LENGTH] for tag, text in message.only(_ECHOED).items()}
        if (quantity := message.get("38")).replace(".", "", 1).isdecimal():
            echo["38"] = quantity[:_MAX_ECHOED_LENGTH]
        return cls(message.kind[:_MAX_ECHOED_LENGTH], message.number, echo, reasons)

    @property
    def order_id(self) -> str:
        return self.echo.get("11", "")


def text(reasons: Sequence[Reason]) -> str:
    return printable("; ".join(map(_sentence, reasons)))


def in_place_of(heartbeat: Message, block: Block, orders: LiveOrders, exec_id: str) -> bytes:
    if block.kind == "D" and block.order_id and block.echo.get("54") in SIDES:
        kind, body = "8", _execution_report(block, orders, exec_id, heartbeat.version)
    elif block.kind == "G" and block.order_id and "41" in block.echo:
        kind, body = "9", _cancel_reject(block, orders)
    else:
        unsupported = block.kind not in ("D", "G")
        kind = "j"
        body = [("45", block.number), ("372", block.kind), ("379", block.order_id), ("380", 3 * unsupported)]
    orders.rejections[heartbeat.number] = told = (kind, [*body, ("58", text(block.reasons))])
    if len(orders.rejections) > _KEPT_FOR_RESENDS:
        del orders.rejections[next(iter(orders.rejections))]
    return heartbeat.replaced_by(*told)


def within(gap_fill: Message, orders: LiveOrders) -> bytes:
    """To the venue they were Heartbeats, which it skips in a resend. The trader may have missed them."""
    first, following, out = gap_fill.number, gap_fill.whole("36"), []
    numbers = sorted(number for number in orders.rejections if first <= number < following)
    if not numbers:
        return gap_fill.raw
    for number in (*numbers, following):
        if first < number:
            out.append(gap_fill.resent_as(first, SEQUENCE_RESET, [("123", "Y"), ("36", number)]))
        if number < following:
            out.append(gap_fill.resent_as(number, *orders.rejections[number]))
        first = number + 1
    return b"".join(out)


def _execution_report(block: Block, orders: LiveOrders, exec_id: str, version: str) -> Pairs:
    # An earlier order of this id may stand, and the trader must not take it for rejected.
    venue_id, status = _standing(block.order_id, orders)
    first = orders.find(block.order_id)
    echo = {tag: value for tag, value in block.echo.items() if tag != "41"}
    is_duplicate = status != REJECTED or block.reasons[0].code in _DUPLICATES
    why = 6 if is_duplicate else 3 if block.reasons[0].limit else 0
    return [
        *(("37", venue_id), ("17", exec_id), ("20", "0" if version == "FIX.4.2" else None)),
        *(("150", REJECTED), ("39", status), ("103", why)),
        *(echo if "48" in echo else {"55": "[N/A]"} | echo).items(),
        *(("151", _leaves(first)), ("14", plain(first.cumulative) if first else 0), ("6", 0)),
        ("60", timestamp()),
    ]


def _cancel_reject(block: Block, orders: LiveOrders) -> Pairs:
    venue_id, status = _standing(block.echo["41"], orders)
    why = 1 if status == REJECTED else 2 if orders.find(block.echo["41"]) else 0
    ids = [("37", venue_id), ("11", block.order_id), ("41", block.echo["41"])]
    return [*ids, ("39", status), ("434", 2), ("102", why)]


def _standing(order_id: str, orders: LiveOrders) -> tuple[str, str]:
    order = orders.find(order_id) or orders.ended.get(order_id)
    return (order.venue_id or "NONE", order.status) if order else ("NONE", REJECTED)


def _leaves(order: LiveOrder | None) -> str:
    if order is None or order.is_cash:
        return "0"
    return plain(max(order.versions[0].quantity, order.filled) / order.lot - order.filled / order.lot)


def _sentence(reason: Reason) -> str:
    words = " ".join(filter(None, [reason.code, reason.subject, reason.pool and f"at {reason.pool}"]))
    figures = f"{reason.value} against a limit of {reason.limit}" if reason.value and reason.limit else ""
    return ": ".join(filter(None, [words, figures, reason.detail]))
