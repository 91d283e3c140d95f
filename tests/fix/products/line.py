from datetime import date

from common.amounts import plain
from fix.definitions import VenueDefinition
from fix.execution_reports import explain
from fix.inline import order_transfer, rejections
from fix.playback.ledger import Ledger
from fix.playback.player import Player
from fix.protocol.messages import Message, encode
from positions.rules.orders.reservation import reservation

TODAY = date(2027, 1, 11)  # a Monday, so spot is the 13th
DECIMALS = {"EUR": 2, "USD": 2, "JPY": 0, "KRW": 0}


class Line:
    """One session under the gateway's and the runtime's rules, with no server. Tags may repeat."""

    def __init__(self, **settings):
        self.ledger = Ledger(DECIMALS, TODAY)
        self.player = Player(VenueDefinition("SIM", **settings), "T", DECIMALS, self.ledger)
        self.numbers = {"T": 0, "V": 0}
        self.player.connect(self.message("T", "A", ""))
        self.hears("A", "")

    def message(self, sender, kind, text):
        self.numbers[sender] += 1
        pairs = [pair.split("=") for pair in f"49={sender} 34={self.numbers[sender]} {text}".split()]
        return Message(encode("FIX.4.4", kind, pairs))

    def sends(self, kind, text):
        """Why it is blocked, or nothing."""
        reasons, passed = self.player.from_trader(sent := self.message("T", kind, text))
        assert (passed == sent.raw) != bool(reasons)
        return rejections.text(reasons)

    def hears(self, kind, text):
        """Why its fill is not booked, or nothing."""
        self.taken = self.player.from_venue(self.message("V", kind, text))
        return "; ".join(explain(refused) for _, refused in self.taken.unbooked)

    def reports(self, text):
        usual = {"17": f"X{self.numbers['V']}", "11": "A", "37": "V1", "55": "EUR/USD", "75": "20270111"}
        rest = (f"{tag}={value}" for tag, value in usual.items() if f" {tag}=" not in f" {text}")
        return self.hears("8", " ".join([*rest, text]))

    def restart(self):
        self.player.orders = self.player.session.orders = order_transfer.decode(
            order_transfer.encode(self.player.orders)
        )

    def order(self, order_id="A"):
        """The side, quantity, price and date of each leg."""
        order = self.ledger.order(order_id)
        far = order.far and (order.far.quantity, order.far.price, str(order.far.settle_date))
        return (order.side, order.quantity, order.price, str(order.settle_date), *(far or ()))

    def due(self):
        """What live orders would pay, and when."""
        due = [
            one
            for order in self.ledger._records.by_id.values()
            if order[0].reserves
            for one in reservation(order[0]).due.items()
        ]
        return {f"{day} {code}": amount for (day, code), amount in due if amount}

    def fills(self):
        return [
            f"{plain(one.buy_amt)} {one.buy_ccy} {plain(one.sell_amt)} {one.sell_ccy} {one.settle_date}"
            + (f" fixes {one.fixing_date}" if one.fixing_date else "")
            for one in self.ledger._book.added
            if one.validity
        ]
