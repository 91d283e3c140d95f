import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from routing import fees
from tests import support

AT = "2017-11-01T09:42:23Z"
LATER = "2017-11-01T09:42:24Z"


def post(api, *lines):
    return api.post("prices/", "\n".join(lines), content_type="text/plain").json()


def ask(api, route, source="KRAKEN:BTC", target="GDAX:USD", **query):
    return api.get(route, **{"from": source, "to": target}, **query).json()


def seconds_ago(seconds):
    return (datetime.now(UTC) - timedelta(seconds=seconds)).isoformat()


def test_best_rate_goes_from_ok_to_cached_and_shows_the_loop(api):
    assert ask(api, "best-rate/")["status"] == "impossible"
    taken = post(api, f"{AT} KRAKEN BTC USD 1000.0 0.0009", f"{AT} GDAX BTC USD 990 0.00095")
    assert taken == {"accepted": 2, "ignored": []}
    path = [["KRAKEN", "BTC"], ["KRAKEN", "USD"], ["GDAX", "USD"]]
    answer = ask(api, "best-rate/")
    assert (answer["status"], answer["rate"], answer["path"], answer["loop"]) == ("ok", "1000", path, [])

    post(api, f"{LATER} KRAKEN BTC USD 1100 0.0009")
    answer = ask(api, "best-rate/")
    assert (answer["status"], answer["rate"], answer["path"]) == ("cached", "1100", path)
    for source, status in ("GDAX:BTC", "cycle"), ("NO:SUCH", "impossible"):
        answer = ask(api, "best-rate/", source)
        assert (answer["status"], answer["rate"], answer["path"]) == (status, None, [])
        assert (answer["loop"], answer["loop_product"]) == ([*path, ["GDAX", "BTC"], path[0]], "1.045")


def test_each_ignored_line_is_numbered_with_its_cause(api):
    lines = [f"\ufeff{AT} X A B 2 0.4\r", "", f"{AT} X B A 0.3 3", f"{AT} X A C 10 0.1", f"{AT} X A \0 1 0.1"]
    lines += [
        "x" * 70_000,
        f"{AT} X:Y A B 1 0.1",
        f"{AT} X A D 1.{'0' * 70} 0.1",
        f"{AT} X A {'D' * 65} 1 0.1",
    ]
    body = "\n".join(lines).encode() + f"\n{AT} \xd6 A B 1 0.1".encode("latin-1")
    taken = api.post("prices/", body, content_type="text/plain").json()
    causes = ["not newer", "below 1", "printable", "at most 65536", "colon", "at most 64", "1 to 64", "UTF-8"]
    assert taken["accepted"] == 1
    assert [item["line"] for item in taken["ignored"]] == list(range(3, 11))
    for item, cause in zip(taken["ignored"], causes, strict=True):
        assert cause in item["reason"]


@pytest.mark.parametrize("content_type", ["application/json", "application/x-www-form-urlencoded"])
def test_a_json_list_takes_objects_and_lines_and_never_rounds(api, content_type):
    price = json.dumps(
        {"time": AT, "exchange": "X", "from": "A", "to": "B", "forward": "?", "backward": "10"}
    )
    factors = ["1e999999", "NaN", "true", "[]", "0.1", "0.09999999999999999999"]
    body = f'[{", ".join(price.replace(json.dumps("?"), text) for text in factors)}, "{AT} X B C 2 0.1"]'
    taken = api.post("prices/", body, content_type=content_type).json()
    assert (taken["accepted"], [item["line"] for item in taken["ignored"]]) == (2, [1, 2, 3, 4, 5])
    assert ask(api, "best-rate/", "X:A", "X:C")["rate"] == "0.19999999999999999998"


def test_a_malformed_or_oversized_body_is_refused_whole(api):
    response = api.post("prices/", [f"{AT} X A B 2 0.4", {"time": AT}])
    assert (response.status_code, response.json()["field"]) == (400, "[1].exchange")
    assert (
        api.post("prices/", f"{AT} X A B 2 0.4" + "\nx" * 50_000, content_type="text/plain").status_code
        == 413
    )
    assert ask(api, "best-rate/", "X:A", "X:B")["status"] == "impossible"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("from", "KRAKEN"), ("to", ":USD"), ("to", "X:\0"), ("max_trades", "0"), ("max_trades", "5")],
        *[
            ("max_age", "-1"),
            ("max_age", "nan"),
            ("max_age", "null"),
            ("max_age", "1e999999"),
            ("max_hops", "2"),
        ],
    ],
)
def test_a_bad_query_names_its_field(api, name, value):
    response = api.get("routes/", **{"from": "X:A", "to": "X:B", name: value})
    assert (response.status_code, response.json()["field"]) == (400, name)


def test_only_feeds_write_and_only_readers_ask(db):
    for role, writes, reads in ("feed", 200, 403), ("viewer", 403, 200), ("gateway", 403, 200):
        api = support.Api(role)
        assert api.post("prices/", []).status_code == writes
        for route in "best-rate/", "routes/":
            assert api.get(route, **{"from": "X:A", "to": "X:B"}).status_code == reads


def test_a_route_keeps_within_each_bound_while_a_loop_gains(api):
    post(
        api,
        f"{seconds_ago(0)} GDAX BTC USD 990 0.001",
        f"{seconds_ago(3600)} KRAKEN BTC USD 1010 0.0009",
        f"{seconds_ago(0)} OKX ETH BTC 0.09 10",
        f"{seconds_ago(0)} OKX ETH USD 102 0.009",
    )
    assert ask(api, "best-rate/")["status"] == "cycle"
    assert ask(api, "routes/")["rate"] == "1020"
    assert ask(api, "routes/", max_trades=1)["rate"] == "1010"
    assert ask(api, "routes/", max_trades=1, max_age=600)["rate"] == "990"
    assert ask(api, "routes/", exclude="OKX,KRAKEN")["rate"] == "990"
    assert ask(api, "routes/", include="GDAX, KRAKEN")["rate"] == "1010"
    nothing = {"status": "impossible", "rate": None, "path": [], "legs": []}
    assert ask(api, "routes/", include="OKX", max_trades=1) == nothing

    fees.set_fee("OKX", Decimal("0.6"), actor="test")
    fees.set_fee("KRAKEN", Decimal("0.1"), actor="test")
    route = ask(api, "routes/")
    assert 3600 <= route["legs"][0].pop("age") < 4000
    leg = {"exchange": "KRAKEN", "from": "BTC", "to": "USD", "price": "1010", "fee_percent": "0.1"}
    assert (route["rate"], route["legs"]) == ("1008.99", [leg | {"rate": "1008.99"}])
