from decimal import Decimal

import pytest

from common.models import Alert, Event
from common.redis import client
from feeds.models import PriceWorker
from feeds.reference_rates import price_worker
from feeds.store import keys
from rates import table
from tests.feeds.stage import ECB_XML, add_feed, change, deliver, poll

pytestmark = pytest.mark.slow


def pushes():
    """Each push's cause, after the first."""
    return [event.data["cause"] for event in Event.objects.filter(kind=price_worker.PUSHED).order_by("seq")][
        1:
    ]


def rates(*codes):
    return tuple(table.read().rates[code] for code in codes)


@pytest.fixture
def tick(clock):
    """Delivers prices and beats. EUR 1 and GBP 1.25 have been pushed."""
    feed = add_feed()

    def tick(after=1, **prices):
        clock.wait(after)
        deliver(feed, **prices)
        clock.beat()

    tick(EUR=1, GBP=1.25, BTC=100)
    return tick


def test_the_first_prices_are_pushed_if_the_table_has_their_currency(tick):
    assert rates("EUR", "GBP") == ("1", "1.25")
    assert "BTC" not in table.current_rates()


@pytest.mark.parametrize("price", ["1.0009", "0.9991", "1.001", "0.999"])
def test_a_move_of_at_most_p_pushes_nothing(tick, price):
    tick(EUR=price, BTC=150)
    assert (pushes(), rates("EUR")) == ([], ("1",))


@pytest.mark.parametrize("price", ["1.0011", "0.9989"])
def test_a_move_beyond_p_pushes_every_symbol(tick, price):
    tick(EUR=price, GBP="1.25001")
    assert (pushes(), rates("EUR", "GBP")) == (["price"], (price, "1.25001"))
    assert "EUR moved by" in Event.objects.filter(kind=price_worker.PUSHED).latest("seq").summary


def test_prices_that_waited_too_long_for_their_turn_are_left_to_the_next_beat(tick, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(price_worker, "MAX_WAIT_SECONDS", 0)
        tick(EUR="1.01")
    assert pushes() == []
    tick(EUR="1.02")
    assert rates("EUR") == ("1.02",)


def test_small_moves_add_up(tick):
    tick(EUR="1.0004")
    tick(EUR="1.0008")
    assert pushes() == []
    tick(EUR="1.0011")
    assert (pushes(), rates("EUR")) == (["price"], ("1.0011",))


def test_300_quiet_seconds_push(clock, tick):
    tick(after=299.999, EUR=1, GBP=1.25)
    assert pushes() == []
    clock.beat(after=0.001)
    clock.beat()
    assert pushes() == ["time"]
    assert table.read().confirmed_at["GBP"] == clock.now


def test_p_and_t_are_settings(tick):
    change(PriceWorker.get(), move_percent=Decimal(1), quiet_seconds=10)
    tick(EUR="1.009")
    tick(after=9, EUR="1.009")
    tick(EUR="1.02")
    assert pushes() == ["time", "price"]


@pytest.mark.parametrize(("start", "bad"), [("1", "3"), ("0.0000012", "0.0000009")])
def test_a_bad_symbol_is_held_back_with_one_alert_while_the_others_go_on(clock, tick, start, bad):
    table.update({"XYZ": start}, decimals={"XYZ": 8}, actor="test")
    tick(XYZ=start)
    confirmed_at, before = clock.now, len(pushes())
    tick(XYZ=bad)
    assert len(pushes()) == before
    tick(XYZ=bad, EUR="1.01")
    tick(after=400, EUR="1.02")
    tick(XYZ=bad, EUR="1.03")

    assert rates("XYZ", "EUR") == (start, "1.03")
    assert table.read().confirmed_at["XYZ"] == confirmed_at
    assert list(Alert.objects.values_list("code", "subject")) == [("PRICE_HELD_BACK", "XYZ")]
    assert not Event.objects.filter(kind=table.IGNORED).exists()

    tick(XYZ=start)
    tick(XYZ=bad)
    assert Alert.objects.count() == 2


def test_forcing_a_real_devaluation_ends_the_hold(tick):
    tick(EUR="0.4")
    table.update({"EUR": "0.41"}, actor="test", force=True, reason="devalued")
    tick(EUR="0.4")
    assert (rates("EUR"), PriceWorker.get().held_back) == (("0.4",), {})


def test_a_price_that_is_gone_is_not_confirmed(clock, tick):
    first = clock.now
    tick(after=302, EUR=1)
    assert [table.read().confirmed_at[code] for code in ("EUR", "GBP")] == [clock.now, first]
    clock.beat(after=1000)
    assert pushes() == ["time"]


def test_a_flush_of_redis_pushes_nothing_and_prices_go_on(clock, tick):
    client().flushall()
    clock.beat()
    tick(EUR=1, GBP=1.25)
    assert pushes() == []
    tick(EUR="1.01")
    assert rates("EUR") == ("1.01",)


def test_a_beat_gives_way_to_one_that_is_at_work(tick):
    client().set(keys.HEARTBEAT_LOCK, "another")
    tick(EUR="1.01")
    assert pushes() == []


def add_ecb(web, name="ecb", day="2026-05-28", usd="1.2", **exchange):
    web.replies[f"/{name}"] = ECB_XML.format(day=day, usd=usd).encode()
    feed = add_feed(name, "ecb", {"url": f"{web.url}/{name}"}, **exchange)
    assert poll(feed).status == "ok"
    return feed


def test_a_market_wins_over_a_fixing_which_never_undoes_it(clock, web):
    ecb, market = add_ecb(web), add_feed(rank=9)
    deliver(market, EUR="1.1")
    clock.beat()
    assert rates("EUR", "GBP") == ("1.1", "1.5")

    first = clock.now
    clock.beat(after=24 * 3600)
    assert (rates("EUR"), table.read().confirmed_at["EUR"]) == (("1.1",), first)

    web.replies["/ecb"] = ECB_XML.format(day="2026-05-29", usd="1.3").encode()
    poll(ecb)
    clock.beat()
    assert rates("EUR") == ("1.3",)


def test_among_fixings_the_best_rank_wins_and_then_the_newest(clock, web):
    add_ecb(web, "a", usd="1.1", rank=3)
    add_ecb(web, "b", day="2026-05-26", usd="1.2", rank=2)
    add_ecb(web, "c", day="2026-05-27", usd="1.3", rank=2, exclusions="GBP")
    add_ecb(web, "d", usd="1.4", legitimate=False)
    clock.beat()
    assert rates("EUR", "GBP") == ("1.3", "1.5")


def test_a_fixing_lasts_over_easter_and_no_longer(clock, web):
    add_ecb(web)
    clock.beat(after=5 * 86_400)
    confirmed_at = clock.now
    clock.beat(after=86_400)
    assert table.read().confirmed_at["EUR"] == confirmed_at
