"""Random trading through the API, on the real servers, must agree with the plain model at every step."""

import copy
import itertools
import os
from collections import Counter
from datetime import timedelta
from decimal import Decimal, localcontext

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from positions import calendar, rollover
from positions.recovery import catching_up, reconciling
from tests import support
from tests.positions.plain_model import DECIMALS, Book, Fill, Order, Version, to_places

RATES = {"USD": Decimal(1), "EUR": Decimal("1.25"), "JPY": Decimal("0.00628642032067"), "BTC": Decimal(16000)}
POOLS = {
    "broker": {"parent": None, "expiry": None, "limits": {"downside": 3000, "exposure": 4000}},
    "fund": {
        "parent": "broker",
        "expiry": None,
        "limits": {"upside": 2000},
        "volatility": {"EUR": Decimal("1.5")},
    },
    "spot": {
        "parent": "fund",
        "expiry": "settlement",
        "limits": {"displacement": 1500, "daily_settlement": 900},
    },
    "margin": {"parent": "fund", "expiry": "evergreen", "limits": {"pending": 1200}},
    "direct": {"parent": "broker", "expiry": "settlement", "limits": {"single_order": 700}},
}
USERS = st.sampled_from(["spot", "margin", "direct"])
SYMBOLS = st.sampled_from(["EUR/USD", "EUR/USD", "USD/JPY", "EUR/JPY", "BTC/USD", "BTC/EUR"])
# Sizes in USD. Few decimals make ties at half a cent common; a huge one defeats the doubles.
SIZES = st.integers(1, 900_000).map(lambda n: Decimal(n) / 1000) | st.sampled_from(
    [Decimal(400), Decimal("1e11")]
)
SKEWS = st.sampled_from([None, Decimal(1), Decimal("0.9873"), Decimal("1.3")])
USD_LIMITS = st.sampled_from([None, 0, 500, Decimal("1000.01"), 2500, 10**15])
LIMIT_CHANGES = st.one_of(
    st.tuples(
        st.sampled_from(
            ["downside", "upside", "exposure", "displacement", "pending", "single_order", "daily_settlement"]
        ),
        USD_LIMITS,
    ),
    st.tuples(st.just("live_orders"), st.sampled_from([None, 2, 6])),
    st.tuples(st.just("currency"), st.sampled_from([None, {"EUR": 500, "JPY": 90_000}])),
    st.tuples(
        st.just("baskets"),
        st.sampled_from([None, [{"name": "fiat", "currencies": ["EUR", "JPY"], "limit": 900}]]),
    ),
)

seen = Counter()


class Trading(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        support.reset()
        pools = {
            name: {"mode": "normal", "volatility": {}, **copy.deepcopy(pool)} for name, pool in POOLS.items()
        }
        support.apply_settings(
            *({"name": name, **pool} for name, pool in pools.items()),
            currencies={code: {"rate": rate, "decimals": DECIMALS[code]} for code, rate in RATES.items()},
        )
        self.api, self.book = support.Api(), Book(pools, dict(RATES), calendar.today())
        self.first_day = self.book.today
        self.ids = map(str, itertools.count())
        self.sent_orders, self.sent_fills, self.known = [], [], []

    def live(self):
        return [order for order in self.book.orders if order.live]

    def send(self, order, size, skew, **more):
        base, quote = order.symbol.split("/")
        rates = self.book.rates
        quantity = max(
            to_places(size / rates[order.dealt], 8 if order.dealt == "BTC" else 3), Decimal("1e-8")
        )
        price = skew and to_places(rates[base] / rates[quote] * skew, 6)
        if price:
            other = quantity * price if order.dealt == base else quantity / price
            if (price > rates[base] / rates[quote]) == ((order.side == "buy") == (order.dealt == base)):
                other = max(other, quantity * rates[order.dealt] / rates[order.other])
        else:
            other = quantity * rates[order.dealt] * Decimal("1.01") / rates[order.other]
        version = Version(next(self.ids), quantity, to_places(other, DECIMALS[order.other]))
        body = support.order_body(order.side, f"{quantity:f}", order.symbol, price, user=order.user, **more)
        body |= {"order_id": version.order_id, "currency": order.dealt}
        decision = self.api.post("orders/", body).json()
        reasons = [
            (r["pool"], r["code"], r.get("subject"), r.get("value") and Decimal(r["value"]))
            for r in decision["reasons"]
        ]
        assert Counter(reasons) == Counter(self.book.decide(order, version))
        assert decision["decision"] == ("rejected" if reasons else "accepted")
        seen.update([reason[1] for reason in reasons] or ["replace" if more.get("replaces") else "order"])
        self.sent_orders.append((body, decision))
        return not reasons

    @rule(
        orders=st.lists(
            st.tuples(
                USERS,
                SYMBOLS,
                st.sampled_from(["buy", "sell"]),
                st.integers(0, 1),
                st.integers(0, 2),
                SIZES,
                SKEWS,
            ),
            min_size=1,
            max_size=4,
        )
    )
    def order(self, orders):
        for user, symbol, side, dealt, days, size, skew in orders:
            order = Order(
                user, symbol, side, symbol.split("/")[dealt], self.book.today + timedelta(days), [], set()
            )
            if self.send(order, size, skew, settle_date=order.settles):
                self.known.append(order)

    @precondition(live)
    @rule(data=st.data(), size=SIZES, skew=SKEWS)
    def replace(self, data, size, skew):
        order = data.draw(st.sampled_from(self.live()))
        if order.settles >= self.book.today and len(order.versions) < 16:
            self.send(order, size, skew, replaces=data.draw(st.sampled_from(order.versions)).order_id)

    @precondition(lambda self: any(len(order.versions) > 1 for order in self.live()))
    @rule(data=st.data(), confirmed=st.booleans())
    def answer_replace(self, data, confirmed):
        order = data.draw(st.sampled_from([order for order in self.live() if len(order.versions) > 1]))
        place = data.draw(st.integers(1, len(order.versions) - 1))
        for outcome in ("applied", "unchanged"):
            event = "replaced" if confirmed else "replace_rejected"
            assert self.api.report(order.versions[place].order_id, event, order.user) == outcome
        del order.versions[slice(0, place) if confirmed else place]
        order.settle_state()

    @precondition(live)
    @rule(data=st.data(), event=st.sampled_from(["canceled", "expired", "rejected"]))
    def end(self, data, event):
        order = data.draw(st.sampled_from(self.live()))
        assert self.api.report(order.versions[0].order_id, event, order.user) == "applied"
        order.live = False

    @precondition(lambda self: self.known)
    @rule(data=st.data(), share=st.sampled_from(["0.165", "0.5", "1", "1.01"]))
    def fill_order(self, data, share):
        order = data.draw(st.sampled_from(self.known))
        version = order.versions[0]
        amounts = (
            max(to_places(whole * Decimal(share), 8), Decimal("1e-8"))
            for whole in (version.quantity, version.other)
        )
        fill = Fill(
            order.user, order.legs(*amounts), self.book.today, max(order.settles, self.book.today), order
        )
        self.book_fill(fill, order_id=data.draw(st.sampled_from(sorted(order.ids))))

    @rule(user=USERS, codes=st.permutations(list(RATES)), size=SIZES, days=st.integers(0, 2))
    def fill_without_order(self, user, codes, size, days):
        buy, sell = ((code, to_places(size / RATES[code], 8)) for code in codes[:2])
        self.book_fill(Fill(user, (*buy, *sell), self.book.today, self.book.today + timedelta(days), None))

    def book_fill(self, fill, **more):
        buy, bought, sell, sold = fill.legs
        dates = {"trade_date": fill.traded, "settle_date": fill.settles}
        body = support.fill_body(f"{bought:f} {buy}", f"{sold:f} {sell}", user=fill.user, **dates, **more)
        assert self.api.post("fills/", body).status_code == 201
        self.book.fills.append(fill)
        self.sent_fills.append((body, fill))
        self.count(fill, 1)

    def count(self, fill, sign):
        if order := fill.order:
            order.filled += sign * fill.legs[1 if order.side == "buy" else 3]
            order.settle_state()

    @precondition(lambda self: self.sent_fills)
    @rule(data=st.data())
    def bust(self, data):
        body, fill = data.draw(st.sampled_from(self.sent_fills))
        reply = self.api.post("fills/bust/", {name: body[name] for name in ("user", "exec_id", "trade_date")})
        assert reply.json()["outcome"] == ("busted" if fill.valid else "seen")
        if fill.valid:
            fill.valid = False
            self.count(fill, -1)

    @rule(data=st.data())
    def send_again(self, data):
        if self.sent_orders:
            body, decision = data.draw(st.sampled_from(self.sent_orders))
            assert self.api.post("orders/", body).json() == decision
        if self.sent_fills:
            assert self.api.post("fills/", data.draw(st.sampled_from(self.sent_fills))[0]).status_code == 200

    @rule(
        code=st.sampled_from(["EUR", "JPY", "BTC"]), factor=st.sampled_from(["0.8", "1", "1.000201", "1.5"])
    )
    def move_rate(self, code, factor):
        self.book.rates[code] = RATES[code] * Decimal(factor)
        assert (
            self.api.post("rates/", {"rates": {code: self.book.rates[code]}}).json()["outcome"] != "ignored"
        )

    @rule(pool=st.sampled_from(list(POOLS)), change=LIMIT_CHANGES)
    def change_limit(self, pool, change):
        name, value = change
        assert self.api.patch(f"pools/{pool}/", {"limits": {name: value}}).status_code == 200
        limits = self.book.pools[pool]["limits"]
        limits.pop(name, None)
        limits.update({} if value is None else {name: value})

    @rule(
        pool=st.sampled_from(["fund", "spot"]),
        mode=st.sampled_from(["normal", "normal", "deescalation", "locked"]),
    )
    def change_mode(self, pool, mode):
        self.api.patch(f"pools/{pool}/", {"mode": mode})
        self.book.pools[pool]["mode"] = mode

    # Once only, so that every id is still remembered.
    @precondition(lambda self: self.book.today == self.first_day and self.sent_fills)
    @rule()
    def roll(self):
        self.book.today += timedelta(days=1)
        list(rollover.roll(self.book.today, force=True, actor="test"))

    @precondition(live)
    @rule()
    def rebuild(self):
        catching_up.rebuild_all(cause="test", actor="test")

    @invariant()
    def totals_agree(self):
        for pool in POOLS:
            position, values = self.api.position(pool), self.book.values(pool, None)
            names = ("bought", "sold", "buying", "selling")
            held = {
                code: [Decimal(row[name]) for name in names] for code, row in position["currencies"].items()
            }
            assert held == {code: four for code, four in self.book.holdings(pool).items() if any(four)}
            assert {name: Decimal(value) for name, value in position["measures"].items()} == {
                name: values[name.upper(), None] for name in position["measures"]
            }
            assert position["live_orders"] == values["LIVE_ORDERS", None]

    def teardown(self):
        assert reconciling.differences() == []


def test_the_product_agrees_with_the_plain_model(db):
    options = settings(
        max_examples=int(os.environ.get("MODEL_EXAMPLES", "15")),
        stateful_step_count=40,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with localcontext(prec=100):
        run_state_machine_as_test(seed(int(os.environ.get("MODEL_SEED", "1")))(Trading), settings=options)
    print(seen)
    assert seen.keys() >= {"order", "replace", "DOWNSIDE", "UPSIDE", "EXPOSURE", "DISPLACEMENT", "PENDING"}
