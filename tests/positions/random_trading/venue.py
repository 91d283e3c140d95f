"""A venue whose fills, corrections and busts arrive after its other reports, by API or by file."""

from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

from imports import fill_import
from tests.positions.random_trading.plain_orders import DECIMALS, ZERO, Fill, to_places
from tests.positions.random_trading.trading import USERS, Trading, corrected, dealt_in

COLUMNS = "user exec_id trade_date settle_date venue_name order_id corrects buy_ccy buy_amt sell_ccy sell_amt"
FAR_COLUMNS = ["settle_date", "buy_amt", "sell_amt"]


class Report(NamedTuple):
    """A fill has only `new`, a bust only `old`, and a correction both."""

    body: dict
    new: Fill | None
    old: Fill | None = None

    @property
    def order(self):
        return (self.new or self.old).order


class Venue(Trading):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.on_the_way, self.announced, self.sent_events = [], set(), []

    def venue_fills(self):
        if order := self.pick(
            [order for order in self.live() if self.cumulative(order) < order.versions[0].quantity]
        ):
            fill = self.share_of(order, Decimal(self.pick(["0.165", "0.5", "1"])), self.book.today, None)
            self.on_the_way.append(Report(self.body_of(fill, order_id=order.versions[0].order_id), fill))

    def venue_amends(self):
        amended = [report.old for report in self.on_the_way]
        if first := self.pick([one for one in self.on_the_way if not one.old and one.new not in amended]):
            if self.pick([True, False]):
                self.on_the_way.append(Report(first.body | {"validity": False}, None, first.new))
            else:
                new = corrected(first.new, self.pick(["0.9", "1.1"]), first.new.traded)
                self.on_the_way.append(
                    Report(self.body_of(new, corrects=first.body["exec_id"]), new, first.new)
                )

    def cumulative(self, order):
        """The venue's own figure."""
        mine = [report for report in self.on_the_way if report.order is order]
        return order.filled + sum(
            (dealt_in(one.new) if one.new else 0) - (dealt_in(one.old) if one.old else 0) for one in mine
        )

    def deliver(self, everything=False):
        count = len(self.on_the_way) if everything else self.chance.randint(1, 4)
        some, self.on_the_way = self.on_the_way[:count], self.on_the_way[count:]
        self.send_reports(some)

    def deliver_all_of(self, order):
        some = [report for report in self.on_the_way if report.order is order]
        self.on_the_way = [report for report in self.on_the_way if report.order is not order]
        self.send_reports(some)

    def send_reports(self, reports):
        if not reports:
            return
        bodies, ways = [report.body for report in reports], ["one by one"] * 6 + ["list"] * 12
        fills = [one.body for one in reports if not one.old]
        # A file's corrections and busts are booked after its fills.
        way = self.pick(ways + ["blotter first", "blotter last"] + ["file"] * (len(fills) == len(bodies)))
        self.seen[way] += 1
        if way == "blotter first":
            self.upload([body | {"order_id": None} for body in fills])
        for body in {"one by one": bodies, "file": []}.get(way, [bodies]):
            assert self.gateways["one"].post("fills/", body).status_code in (200, 201)
        if way in ("file", "blotter last"):
            self.upload([body | {"order_id": None} for body in fills] if way != "file" else fills)
        for body, new, old in reports:
            if new:
                if old:
                    new.settles = old.settles
                self.note_fill(new, body, old)
            else:
                old.valid = False
                old.order.count(-dealt_in(old), old)
        self.again(lambda: self.gateways["one"].post("fills/", bodies))

    def upload(self, bodies):
        rows = [[*COLUMNS.split(), *(f"far_{name}" for name in FAR_COLUMNS)]]
        for body in bodies:
            cells = [*map(body.get, COLUMNS.split()), *map(body.get("far", {}).get, FAR_COLUMNS)]
            rows.append([str(cell or "") for cell in cells])
        fill_import.import_fills("\n".join(map(",".join, rows)).encode(), name="f", actor="test")

    def event(self, order, version, event):
        cumulative = to_places(self.cumulative(order), 8)
        self.announced.update(one.new for one in self.on_the_way if one.order is order)
        order.announce(cumulative)
        self.seen["announced"] += order.unbooked > 0
        body = {"user": order.user, "order_id": version.order_id, "event": event, "filled": f"{cumulative:f}"}
        self.sent_events.append(body)
        return body

    def answer_replace(self):
        if order := self.pick([order for order in self.live() if order.versions[1:]]):
            place, confirmed = self.chance.randrange(1, len(order.versions)), self.pick([True, False])
            self.deliver_amendments(order)
            if order.live:
                body = self.event(
                    order, order.versions[place], "replaced" if confirmed else "replace_rejected"
                )
                for outcome in ("applied", "unchanged"):
                    assert self.api.post("order-events/", body).json()["outcome"] == outcome
                del order.versions[slice(0, place) if confirmed else place]
                order.count(0)

    def deliver_amendments(self, order):
        """A gateway passes on busts and corrections before a report whose figure counts them."""
        if any(report.old for report in self.on_the_way if report.order is order):
            self.deliver_all_of(order)

    def end_orders(self):
        orders = [order for order in self.live() if self.chance.random() < 0.6]
        for order in orders:
            self.deliver_amendments(order)
        reports = []
        for order in (order for order in orders if order.live):
            reports.append(
                self.event(order, order.versions[0], self.pick(["canceled", "expired", "rejected"]))
            )
            order.live = False
        assert not reports or {one["outcome"] for one in self.api.post("order-events/", reports).json()} == {
            "applied"
        }

    def event_again(self):
        """At any later time, also after a bust."""
        if body := self.pick(self.sent_events):
            assert self.api.post("order-events/", body).json()["outcome"] in ("unchanged", "unknown")

    def lose_redis(self):
        super().lose_redis()
        self.sent_events = []

    def check_reservations(self, states):
        """No less than the venue could still settle, and nothing once it has reported everything."""
        least = defaultdict(Decimal)
        # A swap's legs offset each other.
        for order in (order for order in self.book.orders if not order.far_settles):
            coming = sum(
                dealt_in(one.new)
                for one in self.on_the_way
                if one.order is order and one.new in self.announced
            )
            open_at_venue = (
                max(version.quantity for version in order.versions) - order.filled if order.live else ZERO
            )
            least[order.user, order.dealt, order.side] += max(coming, open_at_venue)
        busy = {order.user for order in self.live()} | {report.order.user for report in self.on_the_way}
        for user in USERS:
            for code in DECIMALS:
                held = states[user].holdings.get(code)
                reserved = (held.buying, held.selling) if held else (0, 0)
                assert reserved[0] >= least[user, code, "buy"], (user, code)
                assert reserved[1] >= least[user, code, "sell"], (user, code)
                assert user in busy or reserved == (0, 0), (user, code)
