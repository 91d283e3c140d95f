"""Random trading through the API, on the real servers, must agree with the plain model at every step.

The long run: MODEL_DECISIONS=1000000 bin/test tests/positions/test_against_model.py -n0 -s --timeout=0
"""

import copy
import itertools
import os
import random
from collections import Counter
from datetime import timedelta
from decimal import Decimal, localcontext

import pytest

from common.models import Alert
from common.redis import client
from positions import calendar, rollover, tasks
from positions.orders import archive
from positions.recovery import reconciliation, sync
from positions.rules.dates.spot_date import spot_date
from positions.rules.limits import BY_CODE
from rates import holds
from reflector_site.settings_files import settings_file
from tests import support
from tests.positions.plain_model import DECIMALS, MODES, Book, Fill, Order, Version, to_places

pytestmark = pytest.mark.slow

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
USD_LIMITS = [None, None, None, 0, 500, Decimal("1000.01"), 2500, 2500, 10**15]
LIMIT_CHANGES = {
    **dict.fromkeys(("downside", "upside", "exposure", "displacement"), USD_LIMITS),
    **dict.fromkeys(("pending", "single_order", "daily_settlement", "daily_volume"), USD_LIMITS),
    "daily_loss": [None, 0, Decimal("10.01"), 200],
    "price_band": [None, 0, Decimal("1.27"), 30, 40],
    "live_orders": [None, 2, 6],
    "order_rate": [None, {"count": 4, "seconds": 3600}, {"count": 400, "seconds": 3600}],
    "currency": [None, {"EUR": 500, "JPY": 90_000}],
    "baskets": [None, [{"name": "fiat", "currencies": ["EUR", "JPY"], "limit": 900}]],
}
# What is done, and how often.
STEPS = {
    "orders": 20, "answer_replace": 6, "end_orders": 14, "fill_order": 9, "fill_without_order": 2, "bust": 2,
    "correct": 1, "send_again": 3, "adjust": 1, "move_rate": 2, "change_limit": 3, "change_mode": 2,
    "export_or_apply": 1, "roll": 2, "rebuild": 0.4, "lose_redis": 0.6, "hold_rates": 1.5,
}  # fmt: skip


class Trading:
    def __init__(self, chance, is_busy, seen):
        support.reset()
        pools = {
            name: {"mode": "normal", "volatility": {}, **copy.deepcopy(pool)} for name, pool in POOLS.items()
        }
        support.apply_settings(
            *({"name": name, **pool} for name, pool in pools.items()),
            currencies={code: {"rate": rate, "decimals": DECIMALS[code]} for code, rate in RATES.items()},
        )
        pools = {name: pool | {"until_roll": {}} for name, pool in pools.items()}
        self.chance, self.is_busy, self.seen = chance, is_busy, seen
        self.steps = STEPS | ({"orders": 100, "end_orders": 80} if is_busy else {})
        self.api, self.fund = support.Api(), support.Api(pool="fund")
        self.gateways = {name: support.Api("gateway") for name in ("one", "two")}
        self.book = Book(
            pools, dict(RATES), calendar.today(), lambda pair, day: spot_date(*pair.split("/"), day)
        )
        self.ids, self.exported = map(str, itertools.count()), None
        # Each with the business date on which it was sent: an id is remembered through the next.
        self.sent_orders, self.sent_fills = [], []

    def step(self):
        (name,) = self.chance.choices(list(self.steps), list(self.steps.values()))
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
        for _ in range(self.pick([12, 60, 200] if self.is_busy else [1, 3, 12])):
            own = [order for order in self.live() if order.key == key and len(order.versions) < 16]
            order = self.pick(own) if own and self.chance.random() < 0.2 else self.new_order(key)
            version = self.version_of(order)
            reasons = self.book.decide(order, version)
            self.seen.update(
                [reason[1] for reason in reasons] or ["replace" if order.versions[1:] else "order"]
            )
            self.sent_orders.append((self.book.today, order, version, reasons))
            bodies, expected = [*bodies, version.body], [*expected, reasons]
        gateway = self.gateways[key]
        if self.chance.random() < 0.1:
            assert list(map(reasons_of, gateway.post("orders/?dry_run=true", bodies).json())) == expected
        assert list(map(reasons_of, gateway.post("orders/", bodies).json())) == expected
        self.seen["decisions"] += len(bodies)

    def new_order(self, key):
        symbol, days = self.pick(SYMBOLS), self.pick([None, None, 0, 1, 2, 3, 180])
        today = self.book.today
        settles = self.book.spot(symbol, today) if days is None else today + timedelta(days)
        side, dealt = self.pick(["buy", "sell"]), self.pick(symbol.split("/"))
        return Order(self.pick(USERS), key, symbol, side, dealt, days is not None, settles)

    def version_of(self, order):
        (base, quote), rates, skew = order.symbol.split("/"), self.book.rates, self.pick(SKEWS)
        quantity = max(
            to_places(self.size() / rates[order.dealt], 8 if order.dealt == "BTC" else 3), Decimal("0.001")
        )
        price = skew and to_places(rates[base] / rates[quote] * skew, 6)
        more = {"order_id": next(self.ids), "currency": order.dealt, "user": order.user}
        if order.versions:
            more["replaces"] = self.pick(order.versions).order_id
        elif order.is_dated:
            more["settle_date"] = order.settles
        body = support.order_body(order.side, f"{quantity:f}", order.symbol, price, **more)
        return Version(body, quantity, self.book.other_leg(order, quantity, price))

    def answer_replace(self):
        if order := self.pick([order for order in self.live() if order.versions[1:]]):
            place, confirmed = self.chance.randrange(1, len(order.versions)), self.pick([True, False])
            for outcome in ("applied", "unchanged"):
                event = "replaced" if confirmed else "replace_rejected"
                assert self.api.report(order.versions[place].order_id, event, order.user) == outcome
            del order.versions[slice(0, place) if confirmed else place]
            order.count(0)

    def end_orders(self, may_announce=True):
        reports = []
        for order in (order for order in self.live() if self.chance.random() < 0.6):
            event = self.pick(["canceled", "expired", "rejected"])
            reports.append({"user": order.user, "order_id": order.versions[0].order_id, "event": event})
            if may_announce and self.chance.random() < 0.04:
                cumulative = to_places(order.versions[0].quantity * Decimal(self.pick(["0.3", "0.99"])), 8)
                reports[-1]["filled"] = f"{cumulative:f}"
                order.announce(cumulative)
                self.seen["announced"] += order.unbooked > 0
            order.live = False
        assert not reports or {one["outcome"] for one in self.api.post("order-events/", reports).json()} == {
            "applied"
        }

    def fill_order(self):
        """Under any id that the order has had, and also after its end."""
        accepted = [(order, version) for _, order, version, reasons in self.sent_orders[-300:] if not reasons]
        awaited = [(order, order.versions[0]) for order in self.book.orders if order.unbooked]
        if named := self.pick(
            self.pick([accepted, awaited, [(order, order.versions[0]) for order in self.live()]])
        ):
            order, version = named[0], named[0].versions[0]
            share = Decimal(self.pick(["0.165", "0.5", "1", "1.01"]))
            amounts = (
                max(to_places(whole * share, 8), Decimal("1e-8"))
                for whole in (version.quantity, version.other)
            )
            traded = self.book.today - timedelta(self.pick([0, 0, 1]))
            settles = self.pick([None, None, traded, traded + timedelta(1), max(traded, order.settles)])
            self.send_fill(
                Fill(order.user, order.legs(*amounts), traded, settles, order), order_id=named[1].order_id
            )

    def fill_without_order(self):
        size, traded = min(self.size(), 600), self.book.today - timedelta(self.pick([0, 0, 0, 2, 2, -1]))
        buy, sell = ((code, to_places(size / RATES[code], 8)) for code in self.chance.sample(list(RATES), 2))
        self.send_fill(
            Fill(
                self.pick(USERS),
                (*buy, *sell),
                traded,
                self.pick([None, traded + timedelta(self.pick([0, 1, 2]))]),
            )
        )

    def send_fill(self, fill, replacing=None, **more):
        buy, bought, sell, sold = fill.legs
        more |= {"trade_date": fill.traded, "settle_date": fill.settles, "venue_name": "LMAX"}
        body = support.fill_body(f"{bought:f} {buy}", f"{sold:f} {sell}", user=fill.user, **more)
        assert self.gateways["one"].post("fills/", body).status_code == 201
        self.book.book(fill)
        self.sent_fills.append((self.book.today, body, fill))
        if fill.order:
            fill.order.count(dealt_in(fill) - (dealt_in(replacing) if replacing else 0))

    def recent_fill(self):
        """Its order's id, under which it was sent, is still remembered."""
        found = self.pick([sent for sent in self.sent_fills if sent[0] == self.book.today])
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
                fill.order.count(-dealt_in(fill))

    def correct(self):
        body, fill = self.recent_fill()
        if fill and fill.valid and fill.traded == self.book.today:
            (buy, bought, sell, sold), factor, fill.valid = (
                fill.legs,
                Decimal(self.pick(["0.9", "1.1"])),
                False,
            )
            legs = (buy, to_places(bought * factor, 8), sell, to_places(sold * factor, 8))
            new = Fill(fill.user, legs, fill.traded, fill.settles, fill.order)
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
        assert self.api.post("fills/", body).status_code == 201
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

    def change_limit(self, name=None):
        pool, name = self.pick(list(POOLS)), name or self.pick(list(LIMIT_CHANGES))
        value, limits = self.pick(LIMIT_CHANGES[name]), self.book.pools[pool]["limits"]
        patch, until_roll = {"limits": {name: value}}, self.book.pools[pool]["until_roll"]
        until_roll.pop(name, None)
        if value is not None and name not in ("currency", "baskets") and self.chance.random() < 0.3:
            patch["until"], limits = "roll", until_roll
        assert self.api.patch(f"pools/{pool}/", patch).status_code == 200
        limits.pop(name, None)
        limits.update({} if value is None else {name: value})

    def change_mode(self):
        pool, mode, api = (
            self.pick(["fund", "spot"]),
            self.pick(["normal"] * 7 + MODES),
            self.pick([self.api, self.fund]),
        )
        status = api.patch(f"pools/{pool}/", {"mode": mode}).status_code
        sync.keep_in_step()
        assert status == (200 if self.book.may_set_mode(pool, mode, api is self.api) else 403)
        if status == 200:
            if self.exported and MODES.index(mode) > MODES.index(self.book.pools[pool]["mode"]):
                self.exported[2].add(pool)
            self.book.pools[pool]["mode"] = mode

    def export_or_apply(self):
        """An export brings back its limits, but neither older rates nor a mode from before a stop."""
        if not self.exported:
            self.exported = settings_file.export(), copy.deepcopy(self.book.pools), set(), self.book.today
            return
        (document, pools, stopped, day), self.exported = self.exported, None
        settings_file.apply(document, actor="test")
        for name, pool in pools.items():
            now, was = self.book.pools[name]["mode"], self.book.pools[name]
            if not pool["until_roll"]:
                pool["until_roll"] = {
                    key: value
                    for key, value in was["until_roll"].items()
                    if was["limits"].get(key) == pool["limits"].get(key)
                }
            elif day != self.book.today:
                pool["until_roll"] = {}
            if name in stopped and MODES.index(now) > MODES.index(pool["mode"]):
                pool["mode"] = now
            elif pool["mode"] != now:
                self.book.set_from_above[name] = pool["mode"]
        self.book.pools = pools

    def roll(self):
        self.sent_orders = [sent for sent in self.sent_orders if sent[0] == self.book.today]
        self.book.roll(self.book.today + timedelta(1))
        list(rollover.roll(self.book.today, force=True, actor="test"))
        self.sent_fills = []

    def rebuild(self):
        sync.rebuild_all(cause="test", actor="test")
        self.book.counted.clear()

    def lose_redis(self):
        """With one last step that Postgres never sees. Each gateway then lists only its own orders."""
        archive.copy_orders(max_seconds=600)
        tasks.keep_in_step()
        copied = {(order.user, order.key) for order in self.live()}
        self.pick([self.orders, self.answer_replace, lambda: self.end_orders(may_announce=False)])()
        client().flushall()
        tasks.keep_in_step()
        self.book.counted.clear()
        self.sent_orders, self.sent_fills = [], []
        for user in USERS:
            first, second = self.chance.sample(list(self.gateways), 2)
            for key in (first, second):
                if key == first or (user, key) in copied:
                    assert "RESYNC_REQUIRED" in self.api.codes("buy", 1, price=None, user=user, dry_run=True)
                own = [
                    v.body
                    for order in self.live()
                    if (order.user, order.key) == (user, key)
                    for v in order.versions
                ]
                assert (
                    self.gateways[key].post("orders/resync/", {"user": user, "orders": own}).status_code
                    == 200
                )

    def compare_positions(self):
        rows = self.book.rows()
        for pool in POOLS:
            position, values = self.api.position(pool), self.book.values(pool, rows)
            names = ("bought", "sold", "buying", "selling")
            held = {
                code: [Decimal(row[name]) for name in names] for code, row in position["currencies"].items()
            }
            assert held == {code: four for code, four in self.book.holdings(pool, rows).items() if any(four)}
            assert {name: Decimal(value) for name, value in position["measures"].items()} == {
                name: values[name.upper(), None] for name in position["measures"]
            }
            assert Decimal(position["daily_gain"]) == self.book.gain(pool)
            used = {one["code"]: Decimal(one["value"]) for one in position["usage"]}
            assert used.get("DAILY_VOLUME", False) == values["DAILY_VOLUME", None]
            assert position["live_orders"] == self.book.live_orders(pool)


def dealt_in(fill):
    return fill.legs[1 if fill.order.side == "buy" else 3]


def reasons_of(decision):
    found = [
        (r["pool"], r["code"], r.get("subject"), r.get("value") and Decimal(r["value"]))
        for r in decision["reasons"]
    ]
    assert (len(set(found)), decision["decision"]) == (len(found), "rejected" if found else "accepted")
    return set(found)


def test_the_product_agrees_with_the_plain_model(db):
    wanted, first_seed = (
        int(os.environ.get("MODEL_DECISIONS", "1500")),
        int(os.environ.get("MODEL_SEED", "1")),
    )
    seen = Counter()
    # That one takes dozens of seeds to meet.
    kinds = {"order", "replace", "announced", "ORDER_ENDED", "RATE_HELD", *BY_CODE} - {"LIVE_ORDERS"}
    with localcontext(prec=100):
        for seed in itertools.count(first_seed):
            # Short lists give more of everything else, and long ones reach across calls.
            trading = Trading(random.Random(seed), wanted >= 100_000 and seed % 4 > 0, seen)
            for name in ("order_rate", "currency", "baskets"):
                trading.change_limit(name)
            try:
                for step in range(150):
                    trading.step()
                    if step % 10 == 9:
                        trading.compare_positions()
                assert reconciliation.differences() == []
            except AssertionError as error:
                error.add_note(f"MODEL_SEED={seed}, step {step}")
                raise
            # What a seed meets depends on the day of the week.
            if seen["decisions"] >= (wanted if {*+seen} >= kinds else wanted + 20_000):
                break
    print(f"seeds {first_seed} to {seed}:", dict(seen))
    assert {*+seen} >= kinds
