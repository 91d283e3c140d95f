from decimal import Decimal

import pytest

from common.errors import Refused
from common.models import Alert, Event
from common.redis import client
from feeds import health
from feeds.models import PriceWorker
from feeds.prices import explanations
from feeds.quotes import Quote
from feeds.reference_rates import drift_limit
from rates import holds, table
from tests.feeds.reference_rates.test_price_worker import add_ecb
from tests.feeds.stage import add_feed, around, change, deliver
from tests.pages import login, submit, superuser, words
from tests.support import Api

pytestmark = pytest.mark.slow

HOUR = 3600


def rate():
    return float(table.current_rates()["BTC"])


@pytest.fixture
def feeds(clock):
    table.update({"BTC": "16000"}, decimals={"BTC": 8}, actor="test")
    return {name: add_feed(name) for name in "abcd"}


@pytest.fixture
def tick(clock, feeds):
    """Each named exchange quotes BTC/USD, and the heart beats."""

    def tick(after=1, **prices):
        clock.wait(after)
        for name, price in prices.items():
            deliver(feeds[name], around("BTC/USD", price, 10**6))
        clock.beat()

    return tick


def test_a_disputed_price_is_never_pushed_and_holds_nothing_while_a_witness_is_near(tick):
    tick(a=16_000, b=12_000)
    assert (rate(), holds.codes()) == (16_000, set())


def test_a_dispute_with_no_witness_near_holds_the_currency_until_it_is_settled(tick):
    tick(a=14_000, b=10_000)
    tick(a=14_001, b=10_000)
    assert (rate(), holds.current()["BTC"].markets) == (16_000, (("a", "BTC/USD"), ("b", "BTC/USD")))
    assert Alert.objects.count() == Event.objects.filter(kind=holds.HELD).count() == 1
    tick(a=14_000, b=14_000)
    assert (rate(), holds.codes()) == (14_000, set())


def test_a_price_that_rests_on_a_disputed_one_is_not_pushed(clock, feeds):
    deliver(feeds["a"], around("USDT/USD", 1, 10**6), around("BTC/USDT", 16_000))
    deliver(feeds["b"], around("USDT/USD", "0.6", 10**6))
    clock.beat()
    assert (rate(), holds.codes()) == (16_000, set())


@pytest.mark.parametrize("bad", [16, 9_000, 16_000_000])
@pytest.mark.parametrize("good", ["b", "bc", "bcd"])
def test_one_bad_exchange_among_good_ones_holds_nothing(tick, bad, good):
    tick(a=bad, **dict.fromkeys(good, 16_000))
    assert (rate(), holds.codes()) == (16_000, set())


def test_one_market_cannot_walk_a_rate_down(tick):
    for step in range(1, 11):
        tick(a=16_000 * 0.6**step)
    assert (rate(), holds.codes()) == (9_600, {"BTC"})


def test_markets_that_agree_can(tick):
    for price in 9_600, 5_760, 3_456:
        tick(a=price, b=price)
    assert (rate(), holds.codes()) == (3_456, set())


def test_the_bound_rolls_with_the_day_and_never_starts_afresh(tick):
    tick(a=15_000)
    tick(after=23.9 * HOUR, a=8_000)
    tick(after=0.2 * HOUR, a=7_000)
    assert (rate(), holds.codes()) == (8_000, {"BTC"})
    tick(after=23.9 * HOUR, a=7_000)
    assert (rate(), holds.codes()) == (7_000, set())


def test_a_trail_keeps_a_day():
    trail = drift_limit.begun(Decimal(1), 0)
    for minute in range(0, 3 * 24 * 60, 10):
        trail = drift_limit.extended(trail, Decimal(1), minute * 60_000)
    assert len(trail) <= 26


@pytest.mark.parametrize("by_hand", ["9000", "8800"])
def test_a_person_sets_a_new_anchor_even_at_the_same_rate(tick, by_hand):
    tick(a=9_000)
    table.update({"BTC": by_hand}, actor="ann")
    tick(a=5_000)
    assert rate() == 5_000


def test_a_confirmed_price_sets_a_new_anchor(tick):
    tick(a=9_000)
    tick(a=8_900, b=8_900)
    tick(after=302, a=5_000)
    assert rate() == 5_000


def test_a_trusted_source_is_not_bound(feeds, tick):
    change(feeds["a"].exchange, trusted=True)
    for price in 9_600, 5_760, 3_456:
        tick(a=price)
    assert rate() == 3_456


def test_a_fixing_is_confirmed_by_trust_or_a_second_one_and_can_be_disputed(clock, web):
    def confidence():
        clock.wait(1)
        return explanations.exchange_rate("EUR", "USD").confidence

    ecb = add_ecb(web)
    assert confidence() == "unconfirmed"
    change(ecb.exchange, trusted=True)
    assert confidence() == "confirmed"
    change(ecb.exchange, trusted=False)
    change(add_ecb(web, "second", usd="1.21").exchange, rank=2)
    assert confidence() == "confirmed"
    for name in "xy":
        add_ecb(web, name, usd="1.5", rank=3)
    assert confidence() == "disputed"


def test_the_thresholds_are_settings(tick):
    change(PriceWorker.get(), agree_percent=Decimal(15), dispute_percent=Decimal(20))
    tick(a=16_000, b=12_000)
    assert (rate(), explanations.exchange_rate("BTC", "USD").confidence) == (14_000, "confirmed")
    change(PriceWorker.get(), min_volume_usd=0, dispute_percent=Decimal(15))
    with pytest.raises(Refused, match="dispute_percent"):
        change(PriceWorker.get(), dispute_percent=Decimal(14))


def test_a_hold_outlasts_silence_and_a_loss_of_redis_but_not_its_feeds(clock, feeds, tick):
    tick(a=16_000_000)
    clock.beat(after=400)
    client().flushall()
    clock.beat()
    assert holds.codes() == {"BTC"}
    for feed in feeds.values():
        change(feed, enabled=False)
    clock.beat()
    assert holds.codes() == set()


def test_a_forced_rate_that_the_markets_still_contradict_is_held_again(tick):
    tick(a=16, b=16)
    table.update({"BTC": "16000"}, actor="ann", force=True, reason="it is right")
    assert holds.codes() == set()
    tick()
    assert holds.codes() == {"BTC"}


def test_a_feed_that_stands_still_while_another_moves_is_frozen_and_no_witness(feeds, tick):
    def seen():
        return health.of_feed(feeds["a"]).status, explanations.exchange_rate("BTC", "USD").confidence

    tick(a=16_000, b=16_000)
    tick(after=301, a=16_000, b=16_001)
    feeds["a"].refresh_from_db()
    assert seen() == ("ok", "confirmed")
    tick(a=16_000, b=16_002)
    assert seen() == ("frozen", "unconfirmed")
    tick(a=16_001)
    assert seen() == ("ok", "confirmed")


@pytest.mark.parametrize("last", [16_000, 9_000])
def test_markets_that_are_all_shut_are_not_frozen_even_if_one_exchange_goes_on(tick, last):
    for price in 16_000, last:
        tick(after=400, a=16_000, b=16_000, c=16_000, d=price)
    assert ({feed.status for feed in health.feeds()}, holds.codes()) == ({"ok"}, set())


@pytest.mark.parametrize(
    ("quote", "cause"),
    [
        (Quote("BTC/USD", None, None, volume=5), "1 one_sided"),
        (around("BTC/USD", 1, type="swap"), "1 not_spot"),
        (around("BTC/USD", 1, None), "1 no_volume"),
        (around("BTC/USDT", 1), "add a feed that has USDT/USD"),
    ],
)
def test_a_feed_that_prices_nothing_says_why(feeds, quote, cause):
    deliver(feeds["a"], quote)
    found = Api().get("feeds/").json()[0]
    assert found["status"] == "prices_nothing"
    assert cause in found["cause"]
    assert cause in words(superuser().get("/markets/"))


def test_confidence_is_in_the_api_the_pages_and_the_metrics(tick):
    tick(a=14_000, b=10_000)
    api, reason = Api(), "no exchange agrees within 2%, and 2 are over 5% away"
    (listed,), cross = api.get("exchange-rates/").json(), api.get("exchange-rates/USD/BTC/").json()
    assert (listed["confidence"], listed["confidence_reason"]) == ("disputed", reason)
    assert [each["rate"] for each in cross["evidence"][0]["witnesses"]] == ["10000", "14000"]
    assert [hold["currency"] for hold in api.get("rates/holds/").json()] == ["BTC"]
    browser = superuser()
    for path in "/markets/", "/markets/?base=BTC&quote=USD", "/rates/", "/rates/BTC/":
        assert "Disputed" in words(browser.get(path))
    assert "Held: BTC" in words(browser.get("/"))
    metrics = api.client.get("/metrics").text
    assert 'reflector_rate_confidence{confidence="disputed",currency="BTC"} 1.0' in metrics
    assert 'reflector_rate_held{currency="BTC"} 1.0' in metrics
    assert 'reflector_priced_assets{confidence="disputed"} 1.0' in metrics


def test_the_desk_shows_a_hold_and_ends_it_by_force(tick):
    tick(a=16, b=16, c=16)
    browser = login("force_rate")
    assert "c BTC/USD 16 16,000" in words(browser.get("/rates/"))
    submit(browser, "/rates/BTC/force/", rate="16", reason="redenominated")
    assert holds.codes() == set()
    tick()
    assert (rate(), holds.codes()) == (16, set())


@pytest.mark.parametrize(("prices", "after"), [({"a": 16}, 16_000), ({"a": 16, "b": 14_000}, 14_000)])
def test_the_desk_ends_a_hold_by_excluding_its_market(tick, prices, after):
    tick(**prices)
    typed = {"markets": ["a BTC/USD"], "reason": "another coin"}
    for stranger in login("force_rate"), superuser(pool="fund"):
        assert stranger.post("/rates/BTC/exclude/", typed).status_code == 403
    browser = login("change_exchange")
    assert browser.post("/rates/BTC/exclude/", typed | {"markets": ["d ETH/USD"]}).status_code == 400
    submit(browser, "/rates/BTC/exclude/", **typed)
    assert (rate(), holds.codes()) == (after, set())
    assert Event.objects.get(kind="exchange.changed").reason == "another coin"
