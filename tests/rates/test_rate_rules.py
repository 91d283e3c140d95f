from decimal import Decimal

import pytest

from common.models import Event
from rates.models import RateSnapshot
from tests.support import Api


def send(api, **rates):
    response = api.post("rates/", {"rates": rates})
    assert response.status_code == 200
    return response.json()


def table(api):
    return api.get("rates/").json()


def force(api, **rates):
    return api.post("rates/", {"rates": rates, "force": True, "reason": "devaluation"}).json()


def test_the_table_starts_from_the_built_in_values(api):
    found = table(api)
    assert (found["reserve"], found["version"], len(found["rates"])) == ("USD", 1, 30)
    assert (found["rates"]["USD"], found["rates"]["EUR"]) == ("1", "1.0939")
    assert found["rates"]["JPY"] == "0.00628642032067"


@pytest.mark.parametrize(
    ("rate", "outcome"),
    [
        ("2.0002", "applied"),
        ("2.00020000000000000000001", "ignored"),
        ("0.50005", "applied"),
        ("0.50004999999999999999999", "ignored"),
        ("1.00020001", "unchanged"),
        ("1.000200010000000001", "applied"),
        ("1", "unchanged"),
        ("0.999999999999999999", "applied"),
    ],
)
def test_a_move_is_judged_at_its_exact_bounds(api, rate, outcome):
    send(api, EUR="1.0001")
    assert send(api, EUR=rate)["outcome"] == outcome
    assert table(api)["rates"]["EUR"] == (rate if outcome == "applied" else "1.0001")


@pytest.mark.parametrize(
    ("rate", "outcome"),
    [
        ("0.000001", "applied"),
        ("0.00000099999999", "ignored"),
        ("1000000", "applied"),
        ("1000000.00000001", "ignored"),
    ],
)
def test_the_range_holds_at_its_bounds_even_when_forced(api, rate, outcome):
    assert force(api, EUR=rate)["outcome"] == outcome


@pytest.mark.parametrize(
    "bad",
    [
        '"USD": "1.00001"',
        '"XXX": "1"',
        '"GBP": "13"',
        '"GBP": 0',
        '"GBP": -1.3',
        '"GBP": NaN',
        '"GBP": "Infinity"',
        '"GBP": 1e999999',
        '"GBP": 1e99999999999999999999999',
        '"GBP": "1_3"',
        '"GBP": true',
        '"GBP": null',
        '"GBP": [1.3]',
    ],
)
def test_one_bad_rate_leaves_every_rate_as_it_was(api, bad):
    before = table(api)
    result = api.post("rates/", '{"rates": {"EUR": "1.2", ' + bad + "}}").json()
    assert result["outcome"] == "ignored"
    assert [reason[:3] for reason in result["reasons"]] == [bad[1:4]]
    assert table(api) == before
    assert Event.objects.get(kind="rates.ignored").data["reasons"] == result["reasons"]


def test_a_json_number_never_passes_through_a_float(api):
    api.post("rates/", '{"rates": {"EUR": 1.234567890123456789}}')
    assert table(api)["rates"]["EUR"] == "1.234567890123456789"


def test_noise_only_confirms_that_a_rate_is_fresh(api):
    before = table(api)
    assert send(api, EUR="1.09391", USD=1) == {"outcome": "unchanged", "version": 1, "reasons": []}
    after = table(api)
    assert after["rates"] == before["rates"]
    assert after["confirmed_at"]["EUR"] != before["confirmed_at"]["EUR"]
    assert after["confirmed_at"]["GBP"] == before["confirmed_at"]["GBP"]


def test_one_real_move_sets_the_quiet_rates_too_and_stores_a_snapshot(api):
    assert send(api, EUR="1.09391", GBP="1.4")["version"] == 2
    stored = RateSnapshot.objects.get(version=2).rates
    assert stored == table(api)["rates"]
    assert Decimal(stored["EUR"]) == Decimal("1.09391")


def test_forcing_needs_a_risk_key_and_a_reason_that_is_recorded(api):
    body = {"rates": {"TRY": "0.001"}, "force": True}
    assert api.post("rates/", body).json()["field"] == "reason"
    assert Api("feed").post("rates/", {**body, "reason": "x"}).status_code == 403
    assert force(api, TRY="0.001")["outcome"] == "applied"
    assert Event.objects.get(kind="rates.applied").reason == "devaluation"


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ("{", "not valid JSON"),
        ("{}", "rates: is required"),
        ('{"rates": []}', "rates: Expected `object`"),
        ('{"rates": {}, "forse": true}', "forse: is not a known field"),
        ('{"rates": {"EUR": 1.1, "EUR": 1.2}}', "'EUR' is repeated"),
        ('{"rates": {"E\\u0000": 1}}', "NUL"),
        ("[" * 100_000, "nested deeper"),
    ],
    ids=lambda value: value[:30],
)
def test_a_malformed_update_gets_400_with_the_cause(api, body, named):
    response = api.post("rates/", body)
    assert response.status_code == 400
    assert named in response.json()["error"]
