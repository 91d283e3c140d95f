import pytest

from common.errors import NotFound
from common.redis import client
from feeds import configuration, heartbeat
from feeds.prices import explanations, market_prices
from feeds.quotes import Trade
from feeds.store import books, keys, trades
from tests.feeds.stage import add_feed, around, deliver

HOUR = 3600


def weight(asset="BTC"):
    market_prices.expire_latest()
    return explanations.exchange_rate(asset, "USD").legs[0].used[0].weight


def add(clock, *new):
    """Why each of these (id, size, seconds ago) is left out; "" if it is counted."""
    records = [
        trades.encode(Trade("BTC/USD", id, size, clock.ms - ago * 1000), clock.ms) for id, size, ago in new
    ]
    return [cause.reason if cause else "" for cause in trades.write("kraken", records)]


def traded(clock):
    return trades.volumes("kraken", ["BTC/USD"], clock.ms)[0]


@pytest.fixture
def feed(clock):
    feed = add_feed()
    deliver(feed, around("BTC/USD", 100, volume=5))
    clock.beat()
    return feed


def test_weights_and_eligible_markets_are_refreshed_after_4_hours(clock, feed):
    clock.wait(4 * HOUR - 0.001)
    deliver(feed, around("BTC/USD", 100, volume=7), around("ETH/USD", 10, volume=9))
    clock.beat()
    assert weight() == "5"
    with pytest.raises(NotFound, match="1 awaiting_weight"):
        weight("ETH")

    clock.beat(after=0.001)
    deliver(feed, around("BTC/USD", 100, volume=8))
    assert (weight(), weight("ETH")) == ("7", "9")


def test_a_market_joins_at_once_in_the_first_five_minutes(clock, feed):
    clock.wait(299)
    deliver(feed, around("BTC/USD", 100, volume=7), around("ETH/USD", 10, volume=9))
    clock.beat()
    clock.beat(after=2)
    assert (weight(), weight("ETH")) == ("5", "9")


def test_a_worker_that_starts_refreshes_the_weights_once(clock, feed):
    clock.wait(HOUR)
    for volume in 7, 8:
        deliver(feed, around("BTC/USD", 100, volume=volume))
        heartbeat.beat(clock.now, started_ms=clock.ms)
        assert weight() == "7"


def test_an_operator_can_refresh_the_weights(clock, feed):
    deliver(feed, around("BTC/USD", 100, volume=7))
    configuration.refresh_weights(feed.exchange, actor="test")
    assert weight() == "7"


def test_a_stated_volume_outlives_quotes_without_one_for_a_day(clock, feed):
    clock.wait(20 * HOUR)
    deliver(feed, around("BTC/USD", 100, volume=None))
    assert weight() == "5"
    clock.wait(4 * HOUR)
    deliver(feed, around("BTC/USD", 100, volume=None))
    with pytest.raises(NotFound, match="no_volume"):
        weight()


def test_weights_written_across_a_flush_do_not_land_on_other_markets(clock, feed):
    late = client().get(keys.note("kraken", books.WEIGHTS))
    client().flushall()
    deliver(feed, around("ETH/USD", 10, volume=9))
    client().set(keys.note("kraken", books.WEIGHTS), late)
    assert weight("ETH") == "9"


def test_trades_weigh_a_market_that_states_no_volume(clock):
    sales = [Trade(symbol, "1", "2.5", clock.ms) for symbol in ("BTC/USD", "ETH/USD")]
    deliver(add_feed(), around("BTC/USD", 100, volume=None), around("ETH/USD", 10, volume=9), trades=sales)
    assert (weight(), weight("ETH")) == ("2.5", "9")


def test_a_trade_counts_once(clock):
    assert add(clock, ("a", 1, 0), ("a", 1, 0), ("b", 2, 0)) == ["", "duplicate", ""]
    assert add(clock, ("b", 2, 0)) == ["duplicate"]
    assert traded(clock) == 3


def test_a_late_trade_leaves_the_window_by_its_own_time(clock):
    add(clock, ("new", 1, 0), ("late", 10, 23 * HOUR))
    clock.wait(HOUR - 0.001)
    assert traded(clock) == 11
    clock.wait(0.001)
    assert traded(clock) == 1
    clock.wait(23 * HOUR)
    add(clock, ("next day", 100, 0))
    assert traded(clock) == 100


def test_memory_is_bounded_and_a_forgotten_trade_is_not_counted_again(clock):
    count = trades.IDS_KEPT + 500
    sales = [(str(number), 1, (count - number) * 30) for number in range(count)]
    assert set(add(clock, *sales)) == {""}
    assert set(add(clock, *sales)) == {"too_late", "duplicate"}
    assert traded(clock) == count
    assert client().zcard(keys.trade_ids("kraken", "BTC/USD")) == trades.IDS_KEPT
    assert client().strlen(keys.volumes("kraken", "BTC/USD")) <= trades.PERIODS * 16
    assert {client().ttl(key) > 0 for key in client().keys("rf:{feeds}:*")} == {True}


def test_an_exchange_has_a_bounded_number_of_markets(clock, monkeypatch):
    monkeypatch.setattr(books, "MAX_MARKETS", 1)
    feed = add_feed()

    def sell(*assets):
        sales = [Trade(f"{asset}/USD", "1", 1, clock.ms) for asset in assets]
        deliver(feed, trades=sales, **dict.fromkeys(assets, 1))
        feed.refresh_from_db()
        return feed.dropped

    assert sell("BTC", "ETH") == {"full": 2}
    clock.wait(24 * HOUR)
    assert sell("ETH") == {"full": 1}
