"""Random orders and fills through the API, each of which must do what the plain model does."""

import copy
import itertools
from datetime import timedelta
from decimal import Decimal
from functools import cache

from common import api_keys
from common.models import Alert
from common.redis import client
from positions import calendar, rollover, tasks
from positions.orders import archive
from positions.recovery import sync
from positions.rules.dates.spot_date import spot_date
from rates import holds
from tests import support
from tests.positions.random_trading.plain_model import CARRY_PERCENT, Book
from tests.positions.random_trading.plain_orders import DECIMALS, Fill, Leg, Order, Version, to_places

RATES = {"USD": Decimal(1), "EUR": Decimal("1.25"), "JPY": Decimal("0.00628642032067"), "BTC": Decimal(16000)}
POOLS = {
    "broker": {"parent": None, "expiry": None, "limits": {"downside": 5000, "exposure": 7000}},
    "fund": {
        "parent": "broker",
        "expiry": None,
        "limits": {"upside": 3000, "daily_volume": 4000},
        "volatility": {"EUR": Decimal("1.5")},
    },
    "spot": {
        "parent": "fund",
        "expiry": "settlement",
        "limits": {"displacement": 2000, "daily_settlement": 900},
    },
    "margin": {"parent": "fund", "expiry": "evergreen", "limits": {"pending": 1200, "daily_loss": 20}},
    "direct": {"parent": "broker", "expiry": "settlement", "limits": {"single_order": 700, "price_band": 30}},
}
USERS = ["spot", "margin", "direct"]
SYMBOLS = ["EUR/USD", "EUR/USD", "USD/JPY", "EUR/JPY", "BTC/USD", "BTC/EUR"]
SKEWS = [None, Decimal(1), Decimal("0.9873"), Decimal("0.6"), Decimal("1.3")]
POINTS = [None, Decimal(1), Decimal("1.0004"), Decimal("0.998"), Decimal("1.05")]
USD_LIMITS = [None, None, None, 0, 500, Decimal("1000.01"), 2500, 2500, 10**15]
LIMIT_CHANGES = {
    **dict.fromkeys(("downside", "upside", "exposure", "displacement"), USD_LIMITS),
    **dict.fromkeys(("pending", "single_order", "daily_settlement", "daily_volume"), USD_LIMITS),
    "daily_loss": [None, 0, Decimal("10.01"), 200],
    "price_band": [None, 0, Decimal("1.27"), 30, 40],
    "live_orders": [None, 2, 6],
    "tenor_days": [None, None, 5, 10],
    "products": [None, None, ["spot", "swap"], ["spot", "forward", "ndf"]],
    "order_rate": [None, {"count": 4, "seconds": 3600}, {"count": 400, "seconds": 3600}],
    "currency": [None, {"EUR": 500, "JPY": 90_000}],
    "baskets": [None, [{"name": "fiat", "currencies": ["EUR", "JPY"], "limit": 900}]],
}

# These are only set as a whole, and for good.
WHOLE_LIMITS = ["order_rate", "currency", "baskets", "products"]


@cache
def spot_of(symbol, day):
    return spot_date(*symbol.split("/"), day)


class Trading:
    """`steps` says what is done, and how often."""

    with_all_dates = [True, True, True, False]

    def __init__(self, chance, steps, is_busy, seen):
        support.reset()
        pools = {
            name: {"mode": "normal", "volatility": {}, **copy.deepcopy(pool)} for name, pool in POOLS.items()
        }
        self.four_eyes = pools["broker"]["four_eyes"] = chance.choice([True, False])
        all_dates = pools["broker"]["all_dates"] = chance.choice(self.with_all_dates)
        # Long lists of small orders creep up on a limit, and leave the runtime only a bound on its peaks.
        self.scale = Decimal(chance.choice(["1", "0.2", "0.04"]) if is_busy else 1)
        for name in WHOLE_LIMITS:
            if (value := chance.choice(LIMIT_CHANGES[name])) and (self.scale == 1 or name != "order_rate"):
                pools[chance.choice(list(pools))]["limits"][name] = value
        support.apply_settings(
            *({"name": name, **pool} for name, pool in pools.items()),
            currencies={
                code: {
                    "rate": rate,
                    "decimals": DECIMALS[code],
                    "carry_percent": CARRY_PERCENT[code],
                    "non_deliverable": code == "JPY",
                }
                for code, rate in RATES.items()
            },
        )
        self.chance, self.is_busy, self.seen = chance, is_busy, seen
        self.steps = steps
        self.api, self.fund = support.Api(), support.Api(pool="fund")
        self.gateways = {name: support.Api("gateway") for name in ("one", "two")}
        self.book = Book(pools, dict(RATES), calendar.today(), spot_of, all_dates)
        self.ids = map(str, itertools.count())
        # Each with the business date on which it was sent: an id is remembered through the next.
        self.sent_orders, self.sent_fills = [], []

    def step(self):
        (name,) = self.chance.choices(list(self.steps), list(self.steps.values()))
        self.last_step = name
        getattr(self, name)()
        self.book.orders = [order for order in self.book.orders if order.reserves]

    def pick(self, choices):
        return self.chance.choice(choices) if choices else None

    def live(self):
        return [order for order in self.book.orders if order.live]

    def size(self):
        """In USD. Few decimals make ties at half a cent common; a huge one defeats the doubles."""
        return self.pick(
            [Decimal(self.chance.randint(1, 600_000)) / 1000] * 30 + [Decimal(400)] * 2 + [Decimal("1e11")]
        )

    def orders(self):
        key, bodies, expected = self.pick(list(self.gateways)), [], []
        own = [order for order in self.live() if order.key == key]
        self.book.sum_up()
        for _ in range(self.pick([60, 200, 400] if self.is_busy else [1, 3, 12])):
            order = self.pick(own) if self.chance.random() < 0.2 else None
            # Once a swap's two dates have passed, a replace that states them is malformed.
            if (
                not order
                or len(order.versions) >= 16
                or (order.is_dated and order.settles == order.far_settles)
            ):
                order = self.new_order(key)
            version = self.version_of(order)
            reasons = self.book.decide(order, version)
            for _, code, subject, _ in reasons:
                self.seen[f"{code} ahead" if isinstance(subject, tuple) else code] += 1
            if not reasons:
                own += [order] * (len(order.versions) == 1)
                self.seen["replace" if order.versions[1:] else "order"] += 1
                self.seen["swap"] += bool(order.far_settles)
                self.seen["ndf"] += bool(order.fixes or order.far_fixes)
            self.sent_orders.append((self.book.today, order, version, reasons))
            bodies, expected = [*bodies, version.body], [*expected, reasons]
        gateway = self.gateways[key]
        if self.chance.random() < (0.03 if self.is_busy else 0.1):
            assert list(map(reasons_of, gateway.post("orders/?dry_run=true", bodies).json())) == expected
        assert (reply := gateway.post("orders/", bodies)).status_code == 200, reply.text
        assert list(map(reasons_of, reply.json())) == expected
        self.seen["decisions"] += len(bodies)

    def new_order(self, key):
        symbol, days = self.pick(SYMBOLS), self.pick([None, None, None, 0, 1, 2, 3, 8, 11])
        today = self.book.today
        settles = self.book.spot(symbol, today) if days is None else today + timedelta(days)
        side, dealt = self.pick(["buy", "sell"]), self.pick(symbol.split("/"))
        order = Order(self.pick(USERS), key, symbol, side, dealt, days is not None, settles)
        order.fixes = self.fixing(symbol, settles, today)
        if self.chance.random() < 0.2:
            order.far_settles = min(settles + timedelta(self.pick([1, 3, 8])), today + timedelta(12))
            order.far_fixes = self.fixing(symbol, order.far_settles, today)
        return order

    def fixing(self, codes, settles, earliest):
        if "JPY" in codes and self.chance.random() < 0.3:
            return max(earliest, settles - timedelta(self.pick([0, 2, 4])))
        return None

    def version_of(self, order):
        (base, quote), rates, skew = order.symbol.split("/"), self.book.rates, self.pick(SKEWS)
        places = 8 if order.dealt == "BTC" else 3
        quantity = max(to_places(self.size() * self.scale / rates[order.dealt], places), Decimal("0.001"))
        price = skew and to_places(rates[base] / rates[quote] * skew, 6)
        body = {"user": order.user, "order_id": next(self.ids), "symbol": order.symbol, "side": order.side}
        body |= {"quantity": f"{quantity:f}", "price": price, "currency": order.dealt}
        version = Version(body, quantity, self.book.other_leg(order, quantity, price))
        if order.versions:
            body["replaces"] = self.pick(order.versions).order_id
        elif order.fixes:
            body["fixing_date"] = order.fixes
        if order.is_dated and (order.far_settles or not order.versions):
            body["settle_date"] = order.settles
        if order.far_settles:
            points = self.pick(POINTS)
            far_price = price and points and to_places(price * points, 6)
            version.far_quantity = to_places(
                quantity * Decimal(self.pick(["1"] * 5 + ["1.001", "0.6"])), places
            )
            version.far_others = self.book.far_others(order, version, far_price)
            body["far"] = {
                "settle_date": order.far_settles,
                "price": far_price,
                "quantity": f"{version.far_quantity:f}",
            }
            if order.far_fixes and not order.versions:
                body["far"]["fixing_date"] = order.far_fixes
        return version

    def share_of(self, order, share, traded, settles):
        """A fill of the confirmed version; of a swap, with both legs."""
        version = order.versions[0]

        def legs(*whole, is_far=False):
            return order.legs(*(max(to_places(one * share, 8), Decimal("1e-6")) for one in whole), is_far)

        fill = Fill(order.user, legs(version.quantity, version.other), traded, settles, order)
        if order.far_settles:
            fill.settles = max(traded, order.settles)
            far = legs(version.far_quantity, version.far_others[0], is_far=True)
            fill.far = Leg(far, max(order.far_settles, fill.settles + timedelta(1)))
        return fill

    def fill_order(self):
        """Under any id that the order has had, and also after its end."""
        accepted = [(order, version) for _, order, version, reasons in self.sent_orders[-300:] if not reasons]
        if named := self.pick(self.pick([accepted, [(order, order.versions[0]) for order in self.live()]])):
            self.deliver_all_of(order := named[0])
            share = Decimal(self.pick(["0.165", "0.5", "1", "1.01"]))
            traded = self.book.today - timedelta(self.pick([0, 0, 1]))
            settles = self.pick([None, None, traded, traded + timedelta(1), max(traded, order.settles)])
            fills = [whole := self.share_of(order, share, traded, settles)]
            if whole.far and self.pick([True, False]):
                alone = [
                    Fill(order.user, leg.legs, traded, self.pick([None, leg.settles]), order)
                    for leg in whole.both
                ]
                fills = self.chance.sample(alone, self.pick([1, 2]))
                self.seen["leg alone"] += 1
            for fill in fills:
                self.send_fill(fill, order_id=named[1].order_id)

    def fill_without_order(self):
        size, traded = min(self.size(), 600), self.book.today - timedelta(self.pick([0, 0, 0, 2, 2, -1]))
        buy, sell = ((code, to_places(size / RATES[code], 8)) for code in self.chance.sample(list(RATES), 2))
        settles = self.pick([None, traded + timedelta(self.pick([0, 1, 2, 7, 9]))])
        fill = Fill(self.pick(USERS), (*buy, *sell), traded, settles)
        fill.fixes = settles and self.fixing((buy[0], sell[0]), settles, traded)
        if settles and self.pick([True, False]):
            back = to_places(sell[1] * self.pick(POINTS[1:]), 8)
            fill.far = Leg((sell[0], back, *buy), settles + timedelta(2))
        self.send_fill(fill)

    def body_of(self, fill, **more):
        buy, bought, sell, sold = fill.legs
        more |= {"trade_date": fill.traded, "settle_date": fill.settles, "venue_name": "LMAX"}
        if fill.fixes:
            more["fixing_date"] = fill.fixes
        if far := fill.far:
            more["far"] = {
                "settle_date": far.settles,
                "buy_amt": f"{far.legs[1]:f}",
                "sell_amt": f"{far.legs[3]:f}",
            }
        return support.fill_body(f"{bought:f} {buy}", f"{sold:f} {sell}", user=fill.user, **more)

    def send_fill(self, fill, replacing=None, **more):
        body = self.body_of(fill, **more)
        assert self.gateways["one"].post("fills/", body).status_code == 201
        self.note_fill(fill, body, replacing)

    def note_fill(self, fill, body, replacing=None):
        self.book.book(fill, replacing)
        self.sent_fills.append((self.book.today, body, fill))
        if fill.order:
            fill.order.count(dealt_in(fill) - (dealt_in(replacing) if replacing else 0), fill)

    def recent_fill(self):
        """Its order's id, under which it was sent, is still remembered."""
        found = self.pick(self.sent_fills)
        if found and found[2].order:
            self.deliver_all_of(found[2].order)
        return found[1:] if found else (None, None)

    def bust(self):
        body, fill = self.recent_fill()
        if fill and fill.valid:
            named = {name: body[name] for name in ("user", "exec_id", "trade_date")}
            outcomes = [
                self.api.post("fills/bust/", named | {"venue_name": "lmax"}).json()["outcome"]
                for _ in range(2)
            ]
            assert outcomes == ["busted", "seen"]
            fill.valid = False
            if fill.order:
                fill.order.count(-dealt_in(fill), fill)

    def correct(self):
        """Dated as its fill, or when it is sent."""
        body, fill = self.recent_fill()
        if fill and fill.valid:
            new = corrected(
                fill, self.pick(["0.9", "1.1"]), max(fill.traded, self.pick([fill.traded, self.book.today]))
            )
            self.send_fill(new, fill, corrects=body["exec_id"])

    def send_again(self):
        if sent := self.pick(self.sent_orders):
            _, order, version, reasons = sent
            answer = self.gateways[order.key].post("orders/", version.body).json()
            is_ended = not reasons and not (order.live and version in order.versions)
            assert reasons_of(answer) == ({(order.user, "ORDER_ENDED", None, None)} if is_ended else reasons)
            assert answer["repeated"] is True
            self.seen["ORDER_ENDED"] += is_ended
        body, fill = self.recent_fill()
        if fill:
            rounded_up = f"{fill.legs[3] + Decimal(1).scaleb(-DECIMALS[fill.legs[2]]):f}"
            again = body | self.pick([{}, {"venue_name": "lmax"}, {"sell_amt": rounded_up}])
            assert self.api.post("fills/", again).status_code == 200
        if fill and fill.valid and not (fill.order or "corrects" in body):
            before = Alert.objects.filter(code="POSSIBLE_DUPLICATE").count()
            assert (
                self.api.post("fills/", body | {"venue_name": f"venue {next(self.ids)}"}).status_code == 201
            )
            assert Alert.objects.filter(code="POSSIBLE_DUPLICATE").count() == before + 1
            self.book.book(copy.copy(fill))

    def adjust(self):
        user, amount = self.pick(USERS), self.chance.randint(1, 300)
        body = support.fill_body(f"{amount} EUR", "0 USD", user=user, internal=True)
        assert self.gateways["one"].post("fills/", body).status_code == 403
        self.approved(self.api.post("fills/", body), 201)
        self.book.book(Fill(user, ("EUR", amount, "USD", 0), self.book.today, None))

    def move_rate(self):
        code, factor = self.pick(["EUR", "JPY", "BTC"]), self.pick(["0.8", "1", "1.000201", "1.5"])
        self.book.rates[code] = round(RATES[code] * Decimal(factor), 18)
        assert (
            self.api.post("rates/", {"rates": {code: self.book.rates[code]}}).json()["outcome"] != "ignored"
        )

    def hold_rates(self):
        codes = self.pick([set(), set(), set(), {"EUR"}, {"BTC"}, {"EUR", "JPY"}])
        holds.release(self.book.held_rates - codes, actor="test", reason="")
        holds.place(dict.fromkeys(codes, holds.Cause("it is wrong", ())), actor="test")
        self.book.held_rates = codes

    def roll(self):
        self.deliver(everything=True)
        self.sent_orders = [sent for sent in self.sent_orders if sent[0] == self.book.today]
        ids = {version.order_id for _, _, version, _ in self.sent_orders}
        self.sent_fills = [
            sent
            for sent in self.sent_fills
            if sent[0] == self.book.today
            and sent[1].get("order_id", "") in ids | {""}
            and "corrects" not in sent[1]
        ]
        self.book.roll(self.book.today + timedelta(1))
        list(rollover.roll(self.book.today, force=True, actor="test"))

    def rebuild(self):
        sync.rebuild_all(cause="test", actor="test")
        self.book.counted.clear()

    def switch_all_dates(self):
        self.book.all_dates = not self.book.all_dates
        self.approved(self.api.patch("pools/broker/", {"all_dates": self.book.all_dates}))
        self.book.counted.clear()

    def lose_redis(self):
        """With one last step that Postgres never sees. Each gateway then lists only its own orders."""
        self.deliver(everything=True)
        archive.copy_orders(max_seconds=600)
        tasks.keep_in_step()
        copied = {(order.user, order.key) for order in self.live()}
        self.pick([self.orders, self.answer_replace, self.end_orders])()
        client().flushall()
        tasks.keep_in_step()
        self.book.counted.clear()
        self.sent_orders, self.sent_fills = [], []
        for user in USERS:
            first, second = self.chance.sample(list(self.gateways), 2)
            for key in (first, second):
                if key == first or (user, key) in copied:
                    assert "RESYNC_REQUIRED" in self.api.codes("buy", 1, price=None, user=user, dry_run=True)
                self.list_orders(user, key)

    def list_orders(self, user, key):
        own = [
            v.body for order in self.live() if (order.user, order.key) == (user, key) for v in order.versions
        ]
        assert self.gateways[key].post("orders/resync/", {"user": user, "orders": own}).status_code == 200

    def change_key(self):
        """A new key lists the orders of an old one, which is then revoked."""
        key = self.pick(list(self.gateways))
        old, self.gateways[key] = self.gateways[key], support.Api("gateway")
        for user in {order.user for order in self.live() if order.key == key}:
            self.list_orders(user, key)
        api_keys.revoke(old.name, actor="test")

    def compare_positions(self):
        self.book.sum_up()
        for pool in POOLS:
            position, sums = self.api.position(pool), self.book.sums[pool]
            names = ("bought", "sold", "buying", "selling")
            held = {
                code: [Decimal(row[name]) for name in names] for code, row in position["currencies"].items()
            }
            assert held == {code: four for code, four in self.book.holdings(pool).items() if any(four)}
            values = sums.on[0].values | {("PENDING", None): self.book.value(sums, "PENDING")}
            assert {name: Decimal(value) for name, value in position["measures"].items()} == {
                name: values[name.upper(), None] for name in position["measures"]
            }
            assert Decimal(position["daily_gain"]) == sums.gain
            used = {
                (one["code"], one["subject"] or None): (Decimal(one["value"]), one.get("peak_date"))
                for one in position["usage"]
            }
            for key in self.book.ceilings[pool]:
                peak, place = sums.peak(key)
                assert used[key] == (peak, str(self.book.dates[place]) if place else None)
            if "daily_volume" in self.book.limits(pool):
                assert used["DAILY_VOLUME", None][0] == self.book.value(sums, "DAILY_VOLUME")
            assert position["live_orders"] == sums.live


def corrected(fill, factor, traded):
    def scaled(buy, bought, sell, sold):
        return buy, to_places(bought * Decimal(factor), 8), sell, to_places(sold * Decimal(factor), 8)

    new = Fill(fill.user, scaled(*fill.legs), traded, fill.settles and max(traded, fill.settles), fill.order)
    new.far = fill.far and Leg(scaled(*fill.far.legs), max(fill.far.settles, new.settles + timedelta(1)))
    return new


def dealt_in(fill):
    return fill.legs[1 if fill.legs[0] == fill.order.dealt else 3]


def reasons_of(decision):
    found = [
        (
            r["pool"],
            r["code"],
            (r.get("subject"), r["peak_date"]) if "peak_date" in r else r.get("subject"),
            r.get("value") and Decimal(r["value"]),
        )
        for r in decision["reasons"]
    ]
    assert (len(set(found)), decision["decision"]) == (len(found), "rejected" if found else "accepted")
    return set(found)
