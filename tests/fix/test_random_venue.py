"""Two sessions of one user trade with a random venue, through the gateway's rules and the runtime's."""

import os
import sys
from collections import Counter
from random import Random

import pytest

from common.errors import NotFound
from fix.definitions import VenueDefinition
from fix.inline import matching
from fix.playback.ledger import USER, Ledger
from fix.playback.player import Player
from fix.trades import Trade
from positions.rules.orders import reservation
from tests.fix.random_venue import Order, RandomVenue

pytestmark = pytest.mark.slow

MESSAGES = int(os.environ.get("FIX_MESSAGES", 20_000))
SEED = int(os.environ.get("FIX_SEED", 0))
DECIMALS = {"EUR": 2, "USD": 4}


class Run:
    """Some days of trading."""

    def __init__(self, seed, seen):
        self.chance, self.seen, self.log = Random(seed), seen, [f"seed {seed}"]
        self.venue = RandomVenue(self.chance)
        self.ledger = Ledger(DECIMALS, self.venue.business_date)
        self.players = {
            one: Player(VenueDefinition("V"), one.comp_id, DECIMALS, self.ledger)
            for one in self.venue.sessions
        }
        self.has_copy = self.chance.random() < 0.6
        self.copied, self.sent_on = set(), {}

    def play(self, days=4):
        for day in range(days):
            for session in self.venue.sessions:
                self.log_on(session)
            for _ in range(150):
                self.step(self.chance.choice(self.venue.sessions))
            for session in self.venue.sessions:
                self.end_day(session, is_last=day == days - 1)
            while self.venue.copies:
                self.copy()
            self.venue.start_day()
        assert not any(player.awaiting or len(player.orders) for player in self.players.values())
        assert list(self.ledger.reserving()) == []
        assert {code: self.ledger.position[code] for code in DECIMALS} == {
            code: self.venue.position[code] for code in DECIMALS
        }

    def log_on(self, session):
        self.tick()
        self.players[session].connect(self.from_trader(session, "A", {}))
        session.next_out += 1
        self.players[session].from_venue(self.venue.frame(session, "A", {}, session.next_out - 1))

    def tick(self):
        if self.venue.business_date > self.ledger.today:
            self.ledger.roll_to(self.venue.business_date)

    def step(self, session):
        self.tick()
        roll, chance = self.chance.random(), self.chance
        # The runtime remembers an order through the day after its end.
        session.orders = [
            one for one in session.orders if one.born >= self.venue.day - 1 or one.left or one.requests
        ]
        order = (
            chance.choice(session.orders[-6:] if roll < 0.8 else session.orders) if session.orders else None
        )
        if roll < 0.12 or order is None:
            self.new_order(session)
        elif roll < 0.26:
            self.request(session, order)
        elif roll < 0.3:
            self.resend(session)
        elif roll < 0.33 and session.sent:
            again = chance.choice(session.sent)
            if chance.random() < 0.5:
                self.deliver(session, again, {"43": "Y"}, again.number)
            elif again.kind == "8" and again.fields["150"] != "I" and not session.lost:
                session.next_out += 1
                self.deliver(session, again, {"97": "Y"}, session.next_out - 1)
        elif roll < 0.34:
            self.log_on(session)
        elif roll < 0.45 and self.venue.copies:
            self.copy()
        else:
            self.send(session, self.venue.act(order))

    def from_trader(self, session, kind, fields):
        session.next_in += 1
        self.seen["messages"] += 1
        sent = self.venue.frame(session, kind, fields, session.next_in - 1, to_venue=True)
        self.log.append(sent.raw)
        return sent

    def free_id(self, session):
        """The trader counts from 1 each day, and skips what may still be live."""
        taken = {one.order_id for one in session.orders if one.left or one.is_gtc or one.requests}
        while (order_id := str(next(session.order_ids))) in taken or order_id in self.awaiting_ids(session):
            pass
        return order_id

    def awaiting_ids(self, session):
        return {version.order_id for order in self.players[session].orders for version in order.versions}

    def new_order(self, session):
        order_id, side, quantity, is_gtc = (
            self.free_id(session),
            self.chance.choice("12"),
            self.chance.randint(1, 12),
            self.chance.random() < 0.3,
        )
        fields = {
            "11": order_id,
            "55": "EUR/USD",
            "54": side,
            "38": quantity,
            "40": 2,
            "44": "1.1",
            "59": int(is_gtc),
        }
        player = self.players[session]
        assert player.from_trader(self.from_trader(session, "D", fields))[0] == ()
        record_id = player.orders.find(order_id).versions[0].record_id
        self.seen["ids that were taken"] += record_id != order_id
        session.orders.append(
            Order(session, order_id, side, quantity, is_gtc, record_id, self.venue.day, heard=(0, quantity))
        )
        self.sent_on[session.orders[-1]] = self.ledger.today
        self.check(session.orders[-1])

    def request(self, session, order):
        if order.born < self.venue.day and not order.left:
            return
        kind, new_id, player = self.chance.choice("GGF"), self.free_id(session), self.players[session]
        quantity, is_gtc = self.chance.randint(1, 15), self.chance.random() < 0.3
        # An order that the venue has brought back may share its id with a newer one.
        is_shared = any(one.born > order.born for one in session.orders) and order.born < self.venue.day
        latest = next((one[1] for one in reversed(order.requests) if one[0] == "G"), order.order_id)
        terms = ({"38": quantity, "59": int(is_gtc)} if kind == "G" else {}) | {
            "37": order.venue_id * is_shared
        }
        reasons, _ = player.from_trader(self.from_trader(session, kind, {"11": new_id, "41": latest} | terms))
        if reasons:
            assert reasons[0].code == "UNKNOWN_ORDER"
            assert not order.left or session.lost or order.requests
            return
        order.requests.append((kind, new_id, quantity, is_gtc, False))
        if kind == "G" and not order.end:
            order.open_replaces[new_id] = quantity
        self.check(order)

    def send(self, session, messages):
        for sent in messages:
            sent.number, sent.position = session.next_out, next(self.venue.positions)
            session.next_out += 1
            if self.chance.random() < (0.3 if session.lost else 0.03):
                session.lost.append(sent)
            else:
                self.deliver(session, sent, {}, sent.number)

    def resend(self, session):
        """All from the gap on, as an engine does."""
        lost = {sent.number: sent for sent in session.lost}
        known = {sent.number: sent for sent in session.sent} | lost
        for number in range(min(lost, default=session.next_out), session.next_out):
            if number in known:
                self.deliver(session, known[number], {"43": "Y"}, number)
            else:
                self.players[session].from_venue(
                    self.venue.frame(session, "4", {"43": "Y", "123": "Y", "36": number + 1}, number)
                )

    def deliver(self, session, sent, flags, number):
        self.tick()
        message, order = self.venue.frame(session, sent.kind, flags | sent.fields, number), sent.order
        self.log.append(message.raw)
        taken = self.players[session].from_venue(message)
        assert all(isinstance(refused, NotFound) for _, refused in taken.unbooked), taken.unbooked
        if sent not in session.sent:
            session.sent.append(sent)
        if sent in session.lost:
            session.lost.remove(sent)
        # Requests are answered in turn, so a replace that is in force has settled those before it.
        while sent.kind == "8" and sent.answers in order.open_replaces:
            del order.open_replaces[next(iter(order.open_replaces))]
        order.open_replaces.pop(sent.answers, None)
        # Though its confirmation was lost, a replace under whose id the order is filled is in force.
        while sent.kind == "8" and sent.fields["39"] == "2" and sent.fields["11"] in order.open_replaces:
            del order.open_replaces[next(iter(order.open_replaces))]
        if sent.total is not None and sent.position > order.heard[0]:
            order.heard = (sent.position, sent.total)
            if sent.kind == "j" or (sent.fields["39"] in "348" and not sent.fields["151"]):
                order.open_replaces.clear()
        self.seen.update(
            {
                "messages": 1,
                f"150={sent.fields.get('150')}": 1,
                "resends": bool(flags),
                "raised": len(taken.reserved_more),
            }
        )
        self.check(order)

    def copy(self):
        order, fields = self.venue.copies.popleft()
        if self.has_copy:
            message = self.venue.frame(order.session, "8", fields, 1)
            self.log.append(b"copy " + message.raw)
            player = self.players[order.session]
            known = matching.order_of(message, player.orders, sys.maxsize)
            record_id = known.versions[0].record_id if known and not known.is_adopted else ""
            refused = player.book(Trade("V", order.session.comp_id, USER.name, message.raw, True, record_id))
            assert refused is None or isinstance(refused, NotFound), refused
            self.seen.update({"messages": 1, "copies": 1})
            if any(one.order is order for one in order.session.lost):
                self.copied.add(order)

    def check(self, order):
        """What is reserved and booked is at least what the newest report says, and the open replaces."""
        session = order.session
        if not session.lost:
            self.copied -= set(session.orders)
        record = self.ledger.order(order.record_id)
        # A copy that is ahead of the session knows better than its newest report.
        if record is None or order in self.copied or (order.born < self.venue.day - 1 and not order.left):
            return
        # The runtime may have forgotten its first ids, and given them to other orders.
        is_old = (self.ledger.today - self.sent_on[order]).days > 1
        if is_old and (live := self.players[session].orders.find_by_venue_id(order.venue_id)):
            record = self.ledger.order(live.versions[0].record_id)
        order.record_id = record.order_id
        reserved = reservation.unfilled(record)[order.side == "2"]
        assert reserved + record.filled >= max([order.heard[1], *order.open_replaces.values()]), record
        if not (session.lost or self.venue.has_captures or is_old):
            assert record.filled == order.filled, record
        self.seen["checks"] += 1

    def end_day(self, session, *, is_last):
        self.resend(session)
        for order in session.orders:
            while not (order.is_accepted or order.end):
                self.send(session, self.venue.answer_order(order))
            while order.requests:
                self.send(session, self.venue.answer_request(order, refuse=True))
            if order.left:
                self.send(session, self.venue.cancel(order) if is_last else self.venue.end_day(order))
        self.resend(session)


def test_the_gateway_follows_a_random_venue():
    seen, seed = Counter(), SEED * 1_000_000
    while seen["messages"] < MESSAGES:
        run = Run(seed := seed + 1, seen)
        try:
            run.play()
        except AssertionError:
            print(*run.log, sep="\n")
            raise
    print(dict(seen))
    kinds = (
        *(f"150={kind}" for kind in "034568ADEFGHI"),
        "resends",
        "copies",
        "raised",
        "ids that were taken",
    )
    assert [kind for kind in kinds if not seen[kind]] == []


RARE = {
    "a resent bust, and its order's later fill under the same ExecID": 270,
    "an overtaken correction that comes again under a new number": 302,
    "an old order's correction before the answer to a new one of its ClOrdID": 359,
    "a replace while two orders of its ClOrdID are back": 708,
    "an old order that comes back under the ClOrdID of an open replace": 1078,
    "a bust before its fill, whose ClOrdID and ExecID an earlier day has had": 1273,
    "an order that comes back after its former id has gone to a new one": 1462,
}


@pytest.mark.parametrize("case", RARE)
def test_what_only_a_long_run_meets(case):
    Run(RARE[case], Counter()).play()
