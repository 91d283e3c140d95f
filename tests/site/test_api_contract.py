"""The API does what its OpenAPI description says, and refuses oversized and odd input clearly."""

import json
import os
from collections import Counter
from datetime import date, timedelta

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from jsonschema_rs import validate
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from reflector_site import api_manual
from tests.nodes import HttpApi, Node
from tests.support import apply_settings, fill_body, group, order_body, user

pytestmark = pytest.mark.slow

CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
SCHEMA = schemathesis.openapi.from_dict(json.loads(json.dumps(api_manual.schema())))
OPERATIONS = [result.ok() for result in SCHEMA.get_all_operations()]
WRITES = [operation for operation in OPERATIONS if operation.method.upper() != "GET"]
REAL = {
    "user": "trader",
    "pool": "trader",
    "symbol": "EUR/USD",
    "buy_ccy": "EUR",
    "sell_ccy": "USD",
    "currency": "EUR",
}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Node(tmp_path_factory.mktemp("contract")) as node:
        node.apply(
            group(downside="1000", order_rate={"count": 9, "seconds": 1}), user(parent="broker", upside="100")
        )
        api = node.up("--demo").api()
        api.closed = date.fromisoformat(api.position()["business_date"])
        node.run("rollover", "--to", str(api.closed + timedelta(1)), "--force")
        api.order("buy", 80, order_id="A")
        api.post("prices/", ["2017-11-01T09:42:23Z A BTC USD 1000 0.0009"])
        yield api


def with_real_names(value):
    """Made-up names would seldom get past the first lookup."""
    if isinstance(value, list):
        return list(map(with_real_names, value))
    return {key: REAL.get(key, item) for key, item in value.items()} if isinstance(value, dict) else value


@pytest.mark.parametrize("operation", OPERATIONS, ids=lambda operation: operation.label)
def test_generated_requests_get_only_what_the_description_promises(served, operation):
    statuses = Counter()
    for mode in GenerationMode:

        @seed(1)
        @settings(
            max_examples=int(os.environ.get("CONTRACT_EXAMPLES", "15")),
            deadline=None,
            database=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(operation.as_strategy(generation_mode=mode))
        def send(case):
            if statuses.total() % 2:
                case.body, case.query = with_real_names(case.body), with_real_names(case.query)
                real_path = {
                    "name": "trader",
                    "base": "EUR",
                    "quote": "USD",
                    "number": 1,
                    "day": str(served.closed),
                }
                case.path_parameters = {name: real_path[name] for name in case.path_parameters or ()}
            reply = case.call(
                f"http://127.0.0.1:{served.port}", headers={"Authorization": f"Bearer {served.token}"}
            )
            statuses[reply.status_code] += 1
            case.validate_response(reply, checks=CHECKS)

        send()
    assert statuses.keys() - {401, 403, 404}


def test_the_real_bodies_of_the_main_job_match_the_description(served):
    fill = fill_body("1 EUR", "1 USD", trade_date=served.position()["business_date"], order_id="A")
    calls = {
        "orders/": [order_body("buy", 1), [order_body("buy", 5000), order_body("buy", 1, user="nobody")]],
        "fills/": [fill, [fill]],
        "fills/bust/": [{name: fill[name] for name in ("user", "exec_id", "trade_date")}],
        "order-events/": [{"user": "trader", "order_id": "A", "event": "canceled"}],
        "orders/resync/": [{"user": "trader", "orders": [order_body("buy", 1)]}],
        "heartbeat/": [{"pool": "trader"}],
        "rates/": [{"rates": {"NOK": "0.1"}}, {"rates": {"EUR": "100"}}],
    }
    for path, bodies in calls.items():
        operation = SCHEMA[f"/api/v1/{path}"]["POST"]
        for body in bodies:
            described = operation.definition.raw["requestBody"]["content"]["application/json"]["schema"]
            validate({**described, "components": SCHEMA.raw_schema["components"]}, body)
            case = operation.Case(body=body, media_type="application/json")
            reply = case.call(
                f"http://127.0.0.1:{served.port}", headers={"Authorization": f"Bearer {served.token}"}
            )
            assert reply.status_code in (200, 201)
            case.validate_response(reply, checks=CHECKS)


def test_only_bodies_that_may_be_empty_are_optional():
    optional = {one.label for one in WRITES if not one.definition.raw["requestBody"]["required"]}
    assert optional == {
        "POST /api/v1/heartbeat/",
        "PATCH /api/v1/pools/{name}/",
        "POST /api/v1/approvals/{number}/approve/",
        "POST /api/v1/approvals/{number}/reject/",
    }


@pytest.mark.parametrize("operation", WRITES, ids=lambda operation: operation.label)
def test_a_body_past_a_stated_limit_is_refused_with_the_limit(api, operation):
    apply_settings(user())
    path = operation.path.removeprefix("/api/v1/").replace("{name}", "trader").replace("{number}", "1")
    for body, status, cause in (
        (" " * (2 * 2**20 + 1), 413, "2,097,152 bytes"),
        ("[" * 17 + "]" * 17, 400, "deeper than 16"),
        ("[" * 100_000, 400, "deeper than 16"),
        ('{"user": "a\\u0000"}', 400, "NUL"),
        (b"\x00\xff", 400, "JSON"),
    ):
        reply = api.send(operation.method.upper(), path, body)
        assert (reply.status_code, cause in reply.json()["error"]) == (status, True), reply.json()


@pytest.mark.parametrize("number", ["1e999999", "NaN", "-Infinity", '"1e999999"', '"NaN"', "1" * 5000])
def test_a_number_that_is_none_gets_400_and_as_a_rate_is_ignored(api, number):
    apply_settings(user())
    for method, path, body in (
        ("POST", "orders/", order_body("buy", "N")),
        ("POST", "fills/", fill_body("N EUR", "1 USD")),
        ("PATCH", "pools/trader/", {"limits": {"downside": "N"}}),
        (
            "POST",
            "pools/trader/adjustments/",
            {"adjustment_id": "1", "currency": "EUR", "amount": "N", "reason": "x"},
        ),
    ):
        reply = api.send(method, path, json.dumps(body, default=str).replace('"N"', number))
        assert (reply.status_code, bool(reply.json()["field"])) == (400, True), path
    assert api.post("rates/", f'{{"rates": {{"EUR": {number}}}}}').json()["outcome"] == "ignored"


def test_a_list_has_at_most_a_thousand_items(api):
    for path, item in (("orders/", order_body("buy", 1)), ("fills/", fill_body("1 EUR", "1 USD"))):
        assert "1000" in api.post(path, [item] * 1001).json()["error"]


def test_a_route_without_its_slash_is_an_error_and_never_a_redirect(api, settings):
    settings.SECURE_SSL_REDIRECT = True
    reply = api.post("fills", fill_body("1 EUR", "1 USD"))
    assert (reply.status_code, reply.json()) == (404, {"error": "this route ends with '/'"})
    assert api.get("nothing/").json() == {"error": "there is no such route"}


def test_a_chunked_body_is_read_whole_up_to_the_limit(served):
    def post(*chunks):
        return HttpApi(served.port, served.token).send("POST", "/api/v1/orders/", iter(chunks))

    body = json.dumps(order_body("buy", 1, order_id="chunked")).encode()
    assert post(body[:9], body[9:]).json()["order_id"] == "chunked"
    assert post(b" " * 2**20, b" " * 2**20, body).status_code == 413
