"""The promise of `all_dates`, tried on the product's own figures: no roll takes a pool over a limit.

Rates and limits stay as they are, every fill is at its order's price, and no order rests across a roll.
"""

from decimal import Decimal

from tests.positions.random_trading.plain_model import NOP
from tests.positions.random_trading.trading import POOLS
from tests.positions.random_trading.venue import Venue

STEPS = {"orders": 10, "fill_some": 12, "answer_replace": 4, "end_orders": 6, "roll": 2, "rebuild": 0.05}

_WITH_PEAKS = {*map(str.upper, NOP), "CURRENCY", "BASKET"}


class Steady(Venue):
    with_all_dates = [True]

    def again(self, send):
        pass

    def fill_some(self):
        """Whole orders, since a share of one is rounded."""
        live = [order for order in self.live() if not order.filled]
        for order in self.chance.sample(live, min(len(live), 3)):
            fill = self.share_of(order, 1, self.book.today, order.settles)
            if all(min(leg.legs[1::2]) > Decimal("1e-6") for leg in fill.both):
                self.send_fill(fill, order_id=order.versions[0].order_id)

    def roll(self):
        while self.live():
            self.end_orders()
        super().roll()
        for pool in POOLS:
            position = self.api.position(pool)
            for one in (one for one in position["usage"] if one["code"] in _WITH_PEAKS):
                today = position["measures"].get(one["code"].lower(), one["value"])
                assert Decimal(today) <= Decimal(one["value"]) <= Decimal(one["limit"]), (pool, one)
                self.seen["near a limit after a roll"] += Decimal(today) > Decimal(one["limit"]) / 2
        self.seen["steady roll"] += 1
