import csv
import io
import re
from datetime import timedelta
from urllib.parse import quote

import pytest
from django.db import OperationalError, connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from common import alerts
from common.models import Event
from common.redis import client as redis
from desk import usage_history
from feeds import configuration
from feeds.models import Exchange, Feed
from feeds.prices import market_prices
from positions import calendar, rollover
from positions.models import Pool
from positions.runtime import heads
from positions.runtime.formats import layout
from tests.nodes import eventually
from tests.pages import login, submit, superuser, words
from tests.support import apply_settings, fill_body, group, run, user

pytestmark = pytest.mark.slow

TABS = ["", "settlement/", "orders/", "rejections/", "fills/", "what-if/?side=buy&quantity=1&symbol=EUR/USD"]
EXPORTS = ["position.csv", "fills.csv", "orders.csv", "rejections.csv"]
SHARED = ["/", "/alerts/", "/events/", "/rates/", "/rates/EUR/", "/markets/", "/best-rate/"]


def paths_of(pool, ends=TABS):
    return [f"/pools/{quote(pool, safe='')}/{end}" for end in ends]


def body(response):
    assert response.status_code == 200
    return response.getvalue().decode("utf-8-sig")


def exported(client, path):
    return list(csv.DictReader(io.StringIO(body(client.get(path)))))


def listed_pools(client, **query):
    return [row.pool.name for row in client.get("/", query).context["rows"]]


def in_days(count):
    return calendar.today() + timedelta(days=count)


def test_every_page_needs_a_login_and_the_admin_uses_the_same(book):
    for path in [*SHARED, *paths_of("trader", TABS + EXPORTS + ["mode/"]), "/pulse/", "/admin/"]:
        assert Client().get(path, follow=True).redirect_chain[-1][0].startswith("/login/?next=")
    assert Client().get("/", headers={"HX-Request": "true"}).headers["HX-Refresh"] == "true"


def test_a_new_installation_says_what_to_do_next(db):
    client = login()
    assert [client.get(path).status_code for path in SHARED] == [200] * len(SHARED)
    assert "There is no pool yet" in words(client.get("/"))


def test_the_overview_says_who_is_near_a_limit_and_why(book):
    book.fill("9500 USD", "7600 EUR")
    book.listed("alerts")
    text = words(login().get("/"))
    assert "trader 1 alert 95% Critical Downside 10k led by short EUR 9,500 500 0 Normal" in text
    assert "At or over a limit 0 From 70% of a limit 1 Stopped or restricted 0 Open alerts 1" in text
    assert f"{calendar.today():%a %-d %b %Y}" in text


def test_the_worst_branch_comes_first_and_a_match_keeps_its_ancestors(book):
    client = login()
    book.fill("100 EUR", "1000 USD")
    assert listed_pools(client) == ["broker", "fund", "trader", "rival-fund", "rival"]
    apply_settings(user("rival", "rival-fund", expiry="evergreen", downside="100"))
    book.fill("100 EUR", "101 USD", user="rival")
    assert listed_pools(client) == ["broker", "rival-fund", "rival", "fund", "trader"]
    assert listed_pools(client, q="TRAD") == ["broker", "fund", "trader"]
    assert listed_pools(client, show="full") == ["broker", "rival-fund", "rival"]


def test_the_worst_of_many_is_on_the_first_page_and_none_is_lost(book):
    apply_settings(*(user(f"u{n:02}", "fund", downside="100") for n in range(60)))
    book.fill("1 EUR", "99 USD", user="u59")
    client = login()
    first, second = listed_pools(client), listed_pools(client, page=2)
    assert first[:3] == ["broker", "fund", "u59"]
    assert (len(first), len({*first, *second})) == (50, 65)


def test_utilisation_is_read_whole_from_large_trees_and_from_many(db):
    trees = {tree: heads.Head(generation="g") for tree in range(1, 601)}
    for tree in trees:
        fields = {f"{tree}-{n}": n for n in range(3000 if tree == 1 else 1)}
        redis().hset(layout.key(tree, "g", "usage"), mapping=fields)
    assert len(heads.scan_hashes(trees, "usage")) == 3599


@pytest.mark.parametrize(
    ("limit", "sold", "shown"),
    [
        ("100", "69.99", "69% 69.99"),
        ("100", "70", "70% Near"),
        ("100", "100", "100% Full 100.00 100.00 0.00"),
        ("100", "100.01", "100% Over 100.01 100.00 -0.01"),
        ("0", "1", "∞ Over"),
    ],
)
def test_nearness_is_said_in_words(book, limit, sold, shown):
    book.patch("pools/trader/", {"limits": {"downside": limit}})
    book.fill("1 EUR", f"{sold} USD")
    assert shown in words(login().get("/pools/trader/"))


def test_a_missed_heartbeat_is_shown_as_the_cause(book):
    book.patch("pools/fund/", {"heartbeat_seconds": 1})
    client = login()
    eventually(lambda: "Unplugged no heartbeat" in words(client.get("/", {"q": "trader"})), 10)


def test_a_mode_from_above_is_shown_below(book):
    book.patch("pools/broker/", {"mode": "locked"})
    assert listed_pools(login(), show="stopped") == ["broker"]
    assert "Locked from above" in words(login(pool="fund").get("/pools/trader/"))


def test_the_pool_page_shows_position_orders_and_rejections(book):
    book.fill("1000.5 EUR", "1250 USD", exec_id="E1")
    book.order("buy", 2000, price="1.25", order_id="stays")
    book.report(book.order("buy", 1, order_id="goes")["order_id"], "canceled")
    book.order("buy", 8000, price="1.25", order_id="too-big")
    client = login()
    text = words(client.get("/pools/trader/"))
    assert "EUR +1,000.50 +1,250.62 1,000.50 0.00 2,000.00 0.00" in text
    assert "37% 3,750.00 10,000.00 6,250.00" in text
    assert "Downside at trader: 13,750 against a limit of 10,000" in words(
        client.get("/pools/fund/rejections/")
    )
    assert [order.order_id for order in client.get("/pools/fund/orders/").context["rows"]] == ["stays"]


def test_the_ladder_foretells_what_each_roll_leaves(book):
    book.fill("1000 EUR", "1250 USD", settle_date=in_days(1))
    book.fill("500 USD", "400 EUR", settle_date=in_days(2))
    book.fill("80 EUR", "100 USD", user="rival")
    rungs = login().get("/pools/broker/settlement/").context["ladder"].rungs
    assert [(rung.day, rung.fills) for rung in rungs] == [(in_days(1), 1), (in_days(2), 1), (None, 1)]
    assert rungs[0].leaving == [("EUR", 1000), ("USD", -1250)]
    for rung in rungs[:2]:
        list(rollover.roll(rung.day, force=True, actor="test"))
        assert book.position("broker")["measures"]["downside"] == str(rung.after["downside"])


def test_fills_are_filtered_and_summed_as_of_a_date(book):
    book.fill("100 EUR", "125 USD", exec_id="old", trade_date="2017-01-24", settle_date="2017-01-26")
    book.fill("7 GBP", "9 USD", exec_id="new")
    client = login()

    def found(**query):
        return [fill.exec_id for fill in client.get("/pools/fund/fills/", query).context["rows"]]

    assert found() == ["new", "old"]
    assert found(currency="gbp") == found(state="counting") == found(traded_from="2018-01-01") == ["new"]
    assert found(q="old") == found(state="expired") == found(as_of="2017-01-25") == ["old"]
    assert found(as_of="2017-01-26") == found(state="invalid") == found(as_of="soon") == []
    assert "EUR +100.00 +125.00" in words(client.get("/pools/fund/fills/?as_of=2017-01-25"))
    assert [row["net"] for row in exported(client, "/pools/fund/position.csv?as_of=2017-01-25")] == [
        "100",
        "-125",
    ]
    assert "As_of: Enter a valid date" in words(client.get("/pools/fund/fills.csv?as_of=soon"), 400)


def test_older_fills_are_a_page_away(book):
    book.post("fills/", [fill_body("1 EUR", "1 USD", exec_id=str(n)) for n in range(51)])
    client = login()
    older = client.get("/pools/trader/fills/").context["older"]
    assert [f.exec_id for f in client.get("/pools/trader/fills/", {"before": older}).context["rows"]] == ["0"]
    assert len(exported(client, "/pools/trader/fills.csv")) == 51


def test_exported_fills_import_as_known(book, tmp_path):
    book.fill("999999999999999.12345678 EUR", "125 USD")
    (tmp_path / "fills.csv").write_bytes(login().get("/pools/broker/fills.csv").getvalue())
    assert "0 new, 1 known" in run("fills", "import", tmp_path / "fills.csv")


def test_an_id_that_an_export_keeps_from_running_is_known_again(book, tmp_path):
    for text in "-Ab3", "+1", "@x", '="7"', "'-Ab3", "'a":
        book.fill("100 EUR", "125 USD", exec_id=text, venue_name=text)
    (tmp_path / "fills.csv").write_bytes(login().get("/pools/broker/fills.csv").getvalue())
    assert "0 new, 6 known" in run("fills", "import", tmp_path / "fills.csv")


def test_a_what_if_order_gets_the_real_verdict_and_reserves_nothing(book):
    book.fill("1000 EUR", "1250 USD")
    client, order = login(), {"side": "buy", "symbol": "eur/usd", "price": "1.25"}
    text = words(client.get("/pools/trader/what-if/", order | {"quantity": "7,000"}))
    assert "Would be accepted" in text
    assert "100% Full 1,250.00 10,000.00 0.00" in text
    assert "passes now: 7,000.00 EUR" in text
    assert "Would be rejected" in words(client.get("/pools/trader/what-if/", order | {"quantity": "7000.01"}))
    assert (book.position()["live_orders"], book.listed("orders")) == (0, [])


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("side=buy&quantity=1,5&symbol=EUR/USD", "not a finite number"),
        ("side=buy&quantity=1&symbol=EUR/EUR", "two different currencies"),
        ("side=buy&quantity=1&symbol=EUR/XXX", "Unknown currency XXX"),
        ("side=buy&quantity=1&symbol=EURUSD", "BASE/QUOTE"),
        ("move=-101", "from -100"),
    ],
)
def test_a_bad_what_if_names_its_cause(book, query, cause):
    assert cause in words(login().get(f"/pools/trader/what-if/?{query}"))


def test_a_rate_shock_foretells_the_real_move(book):
    book.fill("5000 USD", "4000 EUR")
    text = words(login().get("/pools/trader/what-if/", {"currency": "EUR", "move": "60"}))
    assert "changes by -3,000.00 USD" in text
    assert "80% Near 5,000.00 8,000.00 2,000.00" in text
    book.post("rates/", {"rates": {"EUR": "2"}})
    assert book.position()["measures"]["downside"] == "8000.00"


def test_utilisation_is_stored_only_when_it_changes(book):
    times = [timezone.now() + timedelta(seconds=n - 9) for n in range(4)]
    trader = Pool.objects.get(name="trader").pk
    book.fill("1 EUR", "3000 USD")
    usage_history.sample(times[0])
    usage_history.sample(times[1])
    book.fill("1 EUR", "5000 USD")
    usage_history.sample(times[2])
    book.fill("8000 USD", "2 EUR")
    usage_history.sample(times[3])
    assert usage_history.steps(trader, times[0]) == [(times[0], 30), (times[2], 80), (times[3], 0)]
    usage_history.prune(times[3])
    assert usage_history.steps(trader, times[0]) == [(times[2], 80), (times[3], 0)]


def test_a_lost_runtime_is_not_recorded_as_no_utilisation(book):
    book.fill("1 EUR", "3000 USD")
    began = timezone.now()
    usage_history.sample(began)
    redis().flushall()
    usage_history.sample(timezone.now())
    assert usage_history.steps(Pool.objects.get(name="trader").pk, began) == [(began, 30)]


def test_the_rates_page_shows_source_history_and_ignored_updates(book):
    book.post("rates/", {"rates": {"EUR": "1.5"}})
    book.post("rates/", {"rates": {"EUR": "15"}})
    client = login()
    text = words(client.get("/rates/"))
    assert re.search(rf"EUR 1\.50000000 \d+ s \+37\.12% key:{book.name}", text)
    assert "EUR: 15 is more than a factor of 2 from 1.5" in text
    assert "Lowest drawn 1.0939 Highest drawn 1.5" in words(client.get("/rates/EUR/"))


def test_the_log_hides_routine_rates_but_never_a_forced_one(book):
    book.post("rates/", {"rates": {"EUR": "1.3"}, "reason": "it moved"})
    book.post("rates/", {"rates": {"EUR": "9"}, "force": True, "reason": "revalued"})
    client = login()
    usual, everything = words(client.get("/events/")), words(client.get("/events/?kind=all"))
    assert ("Set EUR 1.3" in usual, "Set EUR 1.3" in everything) == (False, True)
    assert "Forced EUR 9 Reason: revalued" in usual


def test_a_rolls_event_lists_its_updates(book):
    book.fill("1000 EUR", "1250 USD", settle_date=in_days(1))
    list(rollover.roll(in_days(1), force=True, actor="test"))
    client = login()
    (roll,) = client.get("/events/", {"kind": "roll"}).context["rows"]
    assert "trader EUR 1,000.00 0.00" in words(client.get(f"/events/{roll.seq}/"))
    assert {client.get(f"/events/{event.seq}/").status_code for event in Event.objects.all()} == {200}


def test_the_best_rate_page_draws_the_path_and_then_the_loop(api):
    client, ends = login(), {"source": "KRAKEN:BTC", "target": "GDAX:USD"}
    prices = "2017-11-01T09:42:23Z KRAKEN BTC USD 1000 0.0009\n2017-11-01T09:42:23Z GDAX BTC USD 990 0.00095"
    api.post("prices/", prices, content_type="text/plain")
    text = words(client.get("/best-rate/", ends))
    assert "1 BTC = 1,000 USD" in text
    assert "transfer, free BTC on KRAKEN USD on KRAKEN USD on GDAX" in text
    api.post("prices/", "2017-11-01T09:42:24Z GDAX BTC USD 900 0.0011", content_type="text/plain")
    assert "+10% each time round" in words(client.get("/best-rate/", ends))
    assert "EXCHANGE:CURRENCY" in words(client.get("/best-rate/", ends | {"source": "BTC"}))


def test_a_cross_is_explained_by_its_markets_and_a_dead_feed_is_flagged(api):
    for name in "abc":
        exchange = configuration.save(Exchange(name=name), actor="test")
        configuration.save(Feed(name=name, exchange=exchange, source="push"), actor="test")
    markets = [("a", "BTC/USD", 100, 100, 3), ("b", "BTC/USD", 104, 104, 1), ("c", "BTC/USD", 1, 99, 9)]
    markets.append(("a", "ETH/BTC", "0.1", "0.1", 5))
    api.post(
        "quotes/",
        [dict(zip(("exchange", "symbol", "bid", "ask", "volume"), m, strict=True)) for m in markets],
    )
    market_prices.expire_latest()
    client = login()
    text = words(client.get("/markets/", {"base": "eth", "quote": "USD"}))
    for shown in (
        "1 ETH = 10.1 USD",
        "ETH → BTC → USD",
        "a BTC/USD 75.00% 100 3",
        "c BTC/USD Dropped: wide spread",
    ):
        assert shown in text
    assert "XRP has no price: no market has it" in words(
        client.get("/markets/", {"base": "XRP", "quote": "USD"})
    )
    Feed.objects.filter(name="b").update(last_success_at=timezone.now() - timedelta(hours=2))
    assert "Age of feeds up to 2 h 1 of 3 down" in words(client.get("/"))
    assert "b Silent 2 h 1 of 1" in words(client.get("/markets/"))


def test_a_customer_sees_nothing_outside_its_subtree(book):
    book.fill("1 EUR", "77000 USD", user="rival")
    book.order("buy", 5000, price="1.25")
    book.post("rates/", {"rates": {"EUR": "15"}})
    book.listed("alerts")
    customer, big = superuser(pool="fund"), "what-if/?side=buy&quantity=5000&symbol=EUR/USD"
    for path in [*SHARED, "/events/?kind=all", *paths_of("fund", [*TABS, *EXPORTS, big])]:
        assert not re.search(rf"rival|broker|77,?777|83,?250|{book.name}", body(customer.get(path))), path
    assert "Downside at a pool above yours" in words(customer.get("/pools/fund/rejections/"))
    assert "83,250 against a limit of 77,777" in words(login().get("/pools/fund/rejections/"))
    for outside in ("broker", "rival"):
        assert {customer.get(path).status_code for path in paths_of(outside, TABS + EXPORTS)} == {404}
    assert {
        customer.get(f"/events/{e.seq}/").status_code
        for e in Event.objects.exclude(pool__in=["trader", "fund"])
    } == {404}


def test_a_login_whose_pool_is_gone_sees_no_pool(book):
    assert listed_pools(login(pool="gone")) == []


@pytest.mark.parametrize("name", ["<b>x<b>", "=1+1", '"><b>?#%é'])
def test_names_stay_text(book, name):
    markup = "<b>x</b>"
    apply_settings(
        user(name, "fund", downside="100", baskets=[{"name": markup, "currencies": ["EUR"], "limit": 9}])
    )
    book.fill("1 EUR", "99 USD", user=name, exec_id=markup, venue_name="=1+1")
    book.order("buy", 1, user=name, order_id=markup)
    book.order("buy", 9000, user=name, order_id="@SUM(1)")
    alerts.raise_alert("TEST", markup, pool=name)
    client = superuser()
    submit(client, paths_of(name, ["mode/"])[0], reason=markup)
    in_admin = [f"/admin/{what}/" for what in ("positions/pool", "positions/fill", "common/event")]
    for path in [*SHARED, *in_admin, *paths_of(name, [*TABS, "limit/"]), *paths_of("fund")]:
        assert not re.search("<b>[x?]", body(client.get(path))), path
    assert name in words(client.get("/"))
    assert markup in words(client.get(paths_of(name)[0]))
    position, fills, _, rejections = (exported(client, path) for path in paths_of(name, EXPORTS))
    assert position[0]["pool"] == fills[0]["user"] == ("'=1+1" if name == "=1+1" else name)
    assert (fills[0]["exec_id"], fills[0]["venue_name"], position[1]["net"]) == (markup, "'=1+1", "-99")
    assert rejections[0]["order_id"] == "'@SUM(1)"


def test_pages_have_nothing_inline_and_load_nothing_from_elsewhere(book):
    book.fill("1 EUR", "99 USD")
    client = superuser()
    for path in [*SHARED, *paths_of("trader", [*TABS, "mode/"]), "/login/", "/upload/fills/"]:
        assert not re.search(
            r"<style|\s(style|on\w+|hx-on\S*)=|<script(?! src=\"/)|=\"(http|//)", client.get(path).text
        )


@pytest.mark.parametrize("scope", ["", "fund"])
def test_queries_do_not_grow_with_pools_or_fills(book, scope):
    client = superuser(pool=scope)
    in_admin = [
        f"/admin/{what}/" for what in ("positions/pool", "positions/fill", "common/event", "common/alert")
    ]

    def counts_with(names):
        apply_settings(
            *(group(f"of-{n}", "fund") for n in names), *(user(n, f"of-{n}", downside=10) for n in names)
        )
        book.post("fills/", [fill_body("1 EUR", "8 USD", user=name) for name in names * 2])
        for name in names:
            book.order("sell", 1, user=name)
            book.order("buy", 100, user=name)
        book.listed("alerts")
        found = {}
        for path in [*SHARED, *in_admin, *paths_of("fund", TABS + EXPORTS)]:
            market_prices.expire_latest()
            with CaptureQueriesContext(connection) as queries:
                body(client.get(path))
            found[path] = len(queries)
        return found

    assert counts_with(["one"]) == counts_with([f"u{n}" for n in range(20)])


def test_without_the_runtime_pages_say_so_and_show_no_zeros(book):
    book.fill("1 EUR", "9999 USD")
    client = login()
    redis().flushall()
    for path in ["/", *paths_of("trader")]:
        assert "No live figures: the runtime is being rebuilt" in words(client.get(path))
    assert "At or over a limit ? From 70% of a limit ?" in words(client.get("/"))
    assert "being rebuilt" in words(client.get("/pools/trader/position.csv"), 503)


def test_without_postgres_pages_say_so(book):
    def away(*_):
        raise OperationalError

    client = superuser()
    with connection.execute_wrapper(away):
        for path in ("/", "/pools/trader/", "/admin/", "/upload/fills/"):
            assert "Postgres is away" in words(client.get(path), 503)


def test_a_malformed_address_is_no_crash(book):
    client = superuser()
    for path in ("/pools/%00/", "/admin/rates/currency/%00/change/", "/admin/positions/pool/?mode=%00"):
        assert client.get(path).status_code == 400
    for path in ("/?page=x&show=x", f"/events/?before={10**30}", "/rates/USD/?period=x"):
        assert client.get(path).status_code == 200
    assert client.get(f"/events/{10**30}/").status_code == 404
