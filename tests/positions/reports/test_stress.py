import csv
from decimal import Decimal

import pytest

from common.errors import Refused
from positions.pools import lookup
from positions.reports import scenarios, stress
from positions.rules.limits import LIMITS
from tests import pages
from tests.support import Api, apply_settings, group, user


@pytest.fixture
def book(desk):
    apply_settings(
        group(downside="100000"),
        group("fund", "broker"),
        user("long", "fund", downside="10000", daily_loss="400"),
        user("short", "broker", downside="10000"),
    )
    desk.fill("5000 EUR", "5000 USD", user="long")
    desk.fill("8000 USD", "8000 EUR", user="short")
    return desk


def ranked(api, path="stress/", **body):
    reply = api.post(path, body)
    assert reply.status_code == 200, reply.content
    return [(one["pool"], one["percent"], one["loss"]) for one in reply.json()["results"]]


def test_pools_are_ranked_by_their_tightest_limit_after_the_move(book):
    before = book.position("long")
    assert ranked(book, moves={"EUR": "-10"}) == [
        ("long", 125, "500.00"),
        ("short", 72, "-800.00"),
        ("broker", 2.7, "-300.00"),
        ("fund", None, "500.00"),
    ]
    answer = book.post("stress/?limit=1", {"moves": {"EUR": 30}}).json()
    assert (answer["count"], answer["over"], answer["results"][0]["percent_now"]) == (4, 1, 80)
    assert ranked(book, answer["next"].partition("/v1/")[2], moves={"EUR": 30}) == [("long", 50, "-1500.00")]
    assert book.position("long") == before


def test_a_customer_gets_only_its_subtree(book):
    customer = Api("viewer", "fund")
    assert [one[0] for one in ranked(customer, moves={"EUR": "-10"})] == ["long", "fund"]
    assert customer.post("stress/", {"moves": {}, "pool": "broker"}).status_code == 404
    assert "short" not in pages.words(pages.login(pool="fund").get("/stress/", {"moves": "EUR 50"}))


@pytest.mark.parametrize(
    "body",
    [
        {},
        {"moves": {"XXX": "1"}},
        {"moves": {"USD": "1"}},
        {"moves": {"EUR": "-101"}},
        {"moves": {}, "scenario": "x"},
    ],
)
def test_bad_moves_are_refused(book, body):
    reply = book.post("stress/", body)
    assert (reply.status_code, reply.json()["field"].startswith("moves")) == (400, True)


@pytest.mark.parametrize(
    "limit", [limit for limit in LIMITS if limit.is_used_up], ids=lambda limit: limit.setting
)
def test_the_ranking_knows_every_limit_that_a_position_uses(desk, limit):
    given = {"currency": {"EUR": "900"}, "baskets": [{"name": "b", "currencies": ["EUR"], "limit": "900"}]}
    own = {limit.setting: given.get(limit.setting, 900)}
    apply_settings(group(upside="99999"), user(parent="broker", volatility={"EUR": "2"}, **own))
    desk.fill("100 USD", "100 EUR")
    desk.order("sell", 50)
    pool, moves = lookup.find("trader"), {"EUR": Decimal(20)}
    (share,), _ = stress.estimates({pool.pk: pool.tree}, moves)
    assert share == pytest.approx(float(stress.run(moves, "trader").results[0].usage.share))
    assert share > 0


def test_scenarios_are_saved_for_the_broker_or_for_one_customer(book):
    staff, customer = pages.login("save_scenario"), pages.login("save_scenario", pool="fund")
    saving = {"name": "<b>Euro</b> & co", "moves": "eur -10%, GBP: 2.5"}
    assert pages.login().post("/stress/scenarios/", saving).status_code == 403
    assert "1 of 4 pools would be over a limit" in pages.words(
        staff.post("/stress/scenarios/", saving, follow=True)
    )
    assert ranked(book, scenario=saving["name"])[0] == ("long", 125, "500.00")
    assert "Euro" not in pages.words(customer.get("/stress/"))
    for login, is_kept in ((customer, True), (staff, False)):
        login.post("/stress/scenarios/", saving | {"delete": ""})
        assert (book.post("stress/", {"scenario": saving["name"]}).status_code == 200) == is_kept


@pytest.mark.parametrize("text", ["EUR", "EUR 1,5", "EUR 1 EUR 2", "EUR ten", "EUR 1.2.3"])
def test_typed_moves_that_are_in_doubt_are_refused(text):
    with pytest.raises(Refused):
        scenarios.parse_moves(text)


def test_the_scenarios_from_history_are_the_ecbs_figures(db, samples):
    with (samples / "ecb/eurofxref-hist.csv").open() as file:
        published = {row["Date"]: row | {"EUR": "1"} for row in csv.DictReader(file)}
    shipped = scenarios.from_history()
    for one in shipped:
        days = [published[day] for day in one.source.removeprefix("ECB, ").split(" to ")]
        for code, move in one.moves.items():
            old, new = (Decimal(day["USD"]) / Decimal(day[code]) for day in days)
            assert move == round((new / old - 1) * 100, 2), (one.name, code)
    assert (shipped[0].moves["CHF"], shipped[1].moves["GBP"]) == (Decimal("16.16"), Decimal("-11.31"))
