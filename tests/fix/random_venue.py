"""A venue that does at random whatever the order state matrices allow, and knows what is true.

It gives out its ids anew each day. It loses and resends messages.
It has a drop copy and trade capture reports.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import count

from fix.protocol.messages import Message, encode
from positions import calendar

PRICES = [Decimal(text) for text in ("1.09", "1.1", "1.11")]


@dataclass(eq=False)
class Order:
    session: "VenueSession"
    order_id: str
    side: str
    quantity: int
    is_gtc: bool
    record_id: str
    born: int  # the day
    venue_id: str = ""
    end: str = ""  # the status, if it was cancelled, rejected or done for the day
    is_accepted: bool = False
    fills: list = field(default_factory=list)
    requests: list = field(
        default_factory=list
    )  # type, id, quantity, whether it is GTC, and whether it is pending
    # As the gateway has heard: the newest report's position, and what it said is filled and left.
    heard: tuple = (0, 0)
    open_replaces: dict = field(default_factory=dict)
    booked: dict = field(default_factory=dict)

    @property
    def filled(self):
        return sum(fill.quantity for fill in self.fills)

    @property
    def left(self):
        return 0 if self.end else max(0, self.quantity - self.filled)

    @property
    def status(self):
        pending = [kind for kind, *_, is_pending in self.requests if is_pending]
        if pending and not self.end:
            return "6" if "F" in pending else "E"
        return self.end or (
            "A" if not self.is_accepted else "2" if not self.left else "1" if self.filled else "0"
        )


@dataclass(eq=False)
class Fill:
    exec_id: str
    quantity: int
    price: Decimal
    day: int


@dataclass(eq=False)
class Sent:
    kind: str
    fields: dict
    order: Order
    total: int | None = None  # filled and left, if it says so
    answers: str = ""  # the id of a replace
    number: int = 0
    position: int = 0


class VenueSession:
    def __init__(self, comp_id):
        self.comp_id, self.orders, self.sent, self.lost = comp_id, [], deque(maxlen=30), []
        self.start_day()

    def start_day(self):
        self.next_in, self.next_out, self.order_ids, self.exec_ids = 1, 1, count(1), count(1)


class RandomVenue:
    def __init__(self, chance):
        self.chance, self.day, self.positions = chance, 0, count(1)
        self.now = datetime(2030, 1, 7, 12, tzinfo=UTC)
        self.sessions = [VenueSession("T1"), VenueSession("T2")]
        self.position, self.copies, self.venue_ids = Counter(), deque(), count(1)
        self.states_date = chance.random() < 0.5
        self.has_captures = chance.random() < 0.3

    @property
    def business_date(self):
        return calendar.date_by_clock(self.now)

    def start_day(self):
        """Some days begin just before the roll, so that the venue's date and ours differ."""
        self.day += 1
        hour, minute = self.chance.choice([(12, 0), (21, 59)])
        self.now = (self.now + timedelta(days=2 if self.business_date > self.now.date() else 1)).replace(
            hour=hour, minute=minute, second=0
        )
        for session in self.sessions:
            session.start_day()
            session.sent.clear()

    def frame(self, session, kind, fields, number, *, to_venue=False):
        ends = [session.comp_id, "V"] if to_venue else ["V", session.comp_id]
        header = [("49", ends[0]), ("56", ends[1]), ("34", number), ("52", self.time())]
        return Message(encode("FIX.4.4", kind, [*header, *fields.items()]))

    def time(self):
        return f"{self.now:%Y%m%d-%H:%M:%S.%f}"[:-3]

    def act(self, order):
        """The messages of one thing that the venue does to the order."""
        self.now += timedelta(milliseconds=self.chance.choice([1, 1, 1500]))
        roll, recent = self.chance.random(), [fill for fill in order.fills if fill.day >= self.day - 1]
        if not order.is_accepted and not order.end:
            return self.answer_order(order)
        if order.requests and roll < 0.5:
            return self.answer_request(order)
        if recent and roll > 0.88:
            return self.amend(order, self.chance.choice(recent))
        if roll > 0.84:
            return [self.report(order, "I")] if order.is_accepted else []
        if order.end == "4" and roll < 0.1 and order.filled < order.quantity:
            if roll < 0.05:
                return self.fill(order)
            order.end = ""
            return [self.report(order, "D")]
        if not order.left:
            return []
        if roll > 0.8:
            order.quantity = order.filled + self.chance.randint(1, 12)
            return [self.report(order, "D")]
        if roll > 0.76:
            return self.cancel(order)
        return self.fill(order)

    def answer_order(self, order):
        roll = self.chance.random()
        if roll < 0.08:
            order.end = "8"
            return [
                self.report(order, "8")
                if roll < 0.05
                else Sent("j", {"379": order.order_id, "380": 0}, order, 0)
            ]
        order.venue_id = order.venue_id or f"V{next(self.venue_ids)}"
        if roll < 0.2:
            return [self.report(order, "A")]
        order.is_accepted = True
        return self.fill(order) if roll < 0.35 else [self.report(order, "0")]

    def answer_request(self, order, *, refuse=False):
        kind, new_id, quantity, is_gtc, is_pending = order.requests[0]
        ids, roll = {"11": new_id, "41": order.order_id}, 1 if refuse else self.chance.random()
        if order.end or roll > 0.8 or (kind == "F" and not order.left):
            order.requests.pop(0)
            fields = ids | {"37": order.venue_id or "NONE", "39": self.chance.choice([order.status, "8"])}
            return [Sent("9", fields | {"434": 1 if kind == "F" else 2}, order, answers=new_id)]
        if roll < 0.3 and not is_pending:
            order.requests[0] = (kind, new_id, quantity, is_gtc, True)
            return [self.report(order, "6" if kind == "F" else "E", ids)]
        order.requests.pop(0)
        if kind == "F":
            return self.cancel(order, ids)
        order.order_id, order.quantity, order.is_gtc = new_id, max(quantity, order.filled), is_gtc
        sent = self.report(order, "5", ids)
        sent.answers = new_id
        return [sent]

    def cancel(self, order, ids=None):
        order.end = "4"
        return [self.report(order, "4", ids)]

    def end_day(self, order):
        if not order.is_gtc:
            order.end = "3"
        return [self.report(order, "3", {"39": "3"})]

    def fill(self, order):
        room = order.quantity - order.filled
        fill = Fill(
            "",
            self.chance.choice([room, self.chance.randint(1, room), 1]),
            self.chance.choice(PRICES),
            self.day,
        )
        order.fills.append(fill)
        self.count(order, fill, 1)
        sent = self.report(order, "F", {"32": fill.quantity, "31": fill.price})
        fill.exec_id = sent.fields["17"]
        if not self.has_captures:
            return [sent]
        terms = {tag: sent.fields[tag] for tag in ("37", "55", "54", "32", "31", "60", "75")}
        both = [sent, Sent("AE", terms | {"571": f"R{next(self.positions)}", "552": 1}, order)]
        return both if self.chance.random() < 0.7 else both[::-1]

    def amend(self, order, fill):
        referred = {"19": fill.exec_id}
        if sum(one.exec_id == fill.exec_id for one in order.booked) > 1:
            return []  # Nothing could tell the two apart.
        self.count(order, fill, -1)
        order.fills.remove(fill)
        if self.chance.random() < 0.5:
            return [self.report(order, "H", referred)]
        most = order.quantity - order.filled
        fill = Fill("", self.chance.randint(1, max(1, most)), self.chance.choice(PRICES), self.day)
        order.fills.append(fill)
        self.count(order, fill, 1)
        sent = self.report(order, "G", referred | {"32": fill.quantity, "31": fill.price})
        fill.exec_id = sent.fields["17"]
        return [sent]

    def count(self, order, fill, sign):
        order.booked[fill] = None
        sign *= 1 if order.side == "1" else -1
        self.position["EUR"] += sign * fill.quantity
        self.position["USD"] -= sign * fill.quantity * fill.price

    def report(self, order, exec_type, more=None):
        fields = {
            "37": order.venue_id or "NONE",
            "11": order.order_id,
            "17": str(next(order.session.exec_ids)),
        }
        fields |= {
            "150": exec_type,
            "39": order.status,
            "55": "EUR/USD",
            "54": order.side,
            "38": order.quantity,
        }
        fields |= {
            "14": order.filled,
            "151": order.left,
            "60": self.time(),
            "75": f"{self.now:%Y%m%d}" * self.states_date,
        }
        sent = Sent("8", fields | (more or {}), order, order.filled + order.left)
        if exec_type in "FGH":
            self.copies.append(
                (order, sent.fields | {"75": f"{self.now:%Y%m%d}", "128": order.session.comp_id})
            )
        return sent
