import io
import json
from decimal import Decimal

import pytest
from django.core.management import call_command

from common.errors import Refused
from common.redis import client
from positions.models import Pool
from positions.pools import changes
from positions.recovery import reconciliation
from positions.runtime import tree_cache
from rates import table
from reflector_site import tasks
from reflector_site.node import start_up
from reflector_site.settings_files import snapshots
from tests import support
from tests.nodes import eventually
from tests.support import apply_settings, group, run, user

FULL = user(
    "fund",
    "broker",
    mode="deescalation",
    credentials=[{"id": 21, "venue": "FIX_Venue", "comp_id": "76000/109331"}],
    volatility={"TRY": "3"},
    downside="2000000.01",
    order_rate={"count": 50, "seconds": 1},
    currency={"EUR": "5000000", "BTC": "0.00000001"},
    baskets=[{"name": "majors", "currencies": ["EUR", "NZD"], "limit": "9000000"}],
    heartbeat_seconds=30,
)
SECTIONS = {"currencies": {"BTC": {"rate": "15870", "decimals": 8}}, "holidays": {"EUR": ["2030-01-02"]}}


def without_revision(exported):
    return {key: value for key, value in json.loads(exported).items() if key != "revision"}


def start_on_a_new_database():
    support.wipe_database()
    client().flushall()
    tree_cache.forget_all()
    start_up.prepare(migrate=False)


def test_what_is_exported_applies_to_a_new_installation_unchanged(db, tmp_path):
    apply_settings(FULL, group(), **SECTIONS)
    (tmp_path / "all.json").write_text(exported := run("settings", "export"))
    assert json.loads(exported)["pools"][1].items() >= FULL.items()
    support.reset()
    assert "2 of 2" in run("settings", "apply", tmp_path / "all.json")
    assert "0 of 2" in run("settings", "apply", tmp_path / "all.json")
    assert without_revision(run("settings", "export")) == without_revision(exported)


@pytest.mark.parametrize("how", ["as exported", "--overwrite", "without its revision"])
def test_an_export_leaves_the_rates_and_stops_that_are_newer(api, tmp_path, how):
    apply_settings(
        group(downside="5"), user(parent="broker"), user("idle", mode="locked"), rates={"EUR": "1.1"}
    )
    document = json.loads(run("settings", "export"))
    api.post("rates/", {"rates": {"EUR": "1.2"}})
    api.patch("pools/trader/", {"mode": "locked"})
    eventually(lambda: Pool.objects.get(name="trader").mode == "locked")
    document["currencies"]["GBP"]["rate"] = "1.5"
    for pool in document["pools"]:
        pool |= {"mode": "normal", "limits": {"downside": "7"}}
    if how == "without its revision":
        del document["revision"]
    (tmp_path / "edited.json").write_text(json.dumps(document))
    said, options = io.StringIO(), [how] * how.startswith("--")
    call_command("settings", "apply", tmp_path / "edited.json", *options, stdout=io.StringIO(), stderr=said)
    rates, kept = api.get("rates/").json()["rates"], how == "as exported"
    assert (rates["EUR"], rates["GBP"]) == ("1.2" if kept else "1.1", "1.5")
    assert {pool["name"]: (pool["mode"], pool["limits"]["downside"]) for pool in api.listed("pools")} == {
        "broker": ("normal", "7"),
        "trader": ("locked" if kept else "normal", "7"),
        "idle": ("normal", "7"),
    }
    assert ("EUR stays at 1.2" in said.getvalue(), "trader stays locked" in said.getvalue()) == (kept, kept)


def test_an_export_does_not_confirm_the_rates_that_it_repeats(api, tmp_path):
    (tmp_path / "all.json").write_text(run("settings", "export"))
    before = api.get("rates/").json()
    run("settings", "apply", tmp_path / "all.json")
    assert api.get("rates/").json() == before


def test_with_many_pools_a_change_leaves_its_snapshot_to_the_worker(api):
    apply_settings(*(group(f"pool-{number}") for number in range(201)))
    before = snapshots.files()
    api.patch("pools/pool-0/", {"limits": {"downside": "5"}})
    assert snapshots.files() == before
    tasks.write_snapshot()
    assert json.loads(snapshots.files()[-1].read_text())["pools"][0]["limits"] == {"downside": "5"}


def test_a_file_replaces_the_pools_that_it_lists_and_leaves_the_rest(api):
    apply_settings(group(downside="5"), user(parent="broker", upside="7"))
    apply_settings(user(parent="broker", exposure="9"))
    limits = {pool["name"]: pool["limits"] for pool in api.listed("pools")}
    assert limits == {"broker": {"downside": "5"}, "trader": {"exposure": "9"}}


@pytest.mark.parametrize(
    ("pools", "sections", "cause"),
    [
        ([{"name": "x", "limits": {"downsid": "1"}}], {}, r"pools\[1\].limits.downsid: is not a known field"),
        ([group("x", downside="-1")], {}, r"pools\[1\].limits.downside: must not be negative"),
        ([group("x", "nobody")], {}, "nobody"),
        ([group("x", "y"), group("y", "x")], {}, "pool [xy], parent"),
        ([user("x"), user("y", "x")], {}, "pool y, parent"),
        ([group(f"p{n}", f"p{n - 1}" if n else None) for n in range(17)], {}, "16"),
        ([group("x"), group("x")], {}, "listed twice"),
        ([group("x", credentials=[{"id": 1}])], {}, "only a user"),
        ([user(name, credentials=[{"id": 1}]) for name in "xy"], {}, "id 1 already belongs to x"),
        ([group("x", volatility={"XXX": "2"})], {}, "unknown currency XXX"),
        ([group("x", volatility={"EUR": "101"})], {}, "from 0.01 to 100"),
        ([], {"rates": {"EUR": "3"}}, "EUR"),
        ([], {"currencies": {"EUR": {"rate": "3"}}}, "EUR"),
        ([], {"holidays": {"XXX": []}}, "unknown currency XXX"),
    ],
)
def test_a_bad_file_names_the_cause_and_stores_nothing(db, pools, sections, cause):
    before = run("settings", "export")
    with pytest.raises(Refused, match=cause):
        apply_settings(group("good"), *pools, **{"currencies": {"BTC": {"rate": "1"}}, **sections})
    assert run("settings", "export") == before


def test_expiry_cannot_change_while_anything_counts(api):
    apply_settings(user(downside="10"))
    api.order("buy", 1, order_id="A")
    with pytest.raises(Refused, match="expiry: cannot change"):
        apply_settings(user(expiry="evergreen"))
    api.fill("1 EUR", "1 USD", order_id="A", exec_id="X")
    with pytest.raises(Refused, match="expiry: cannot change"):
        apply_settings(user(expiry="evergreen"))
    api.post("fills/bust/", {"user": "trader", "exec_id": "X", "trade_date": api.position()["business_date"]})
    assert apply_settings(user(expiry="evergreen")) == ["trader"]


def test_only_an_idle_pool_can_be_deleted(api):
    apply_settings(group(downside="10"), user(parent="broker"), user("idle", "broker"))
    api.order("buy", 1)
    for name, obstacle in (("broker", "children"), ("trader", "live orders")):
        with pytest.raises(Refused, match=obstacle):
            changes.delete(name, actor="test")
    changes.delete("idle", actor="test")
    assert (api.codes("buy", 1, user="idle"), api.codes("buy", 10)) == (["UNKNOWN_USER"], ["DOWNSIDE"])
    assert reconciliation.differences() == []


def test_a_rate_that_drifted_to_four_times_its_start_is_restored_with_the_pools(api):
    apply_settings(FULL, group(), **SECTIONS)
    start = table.current_rates()["EUR"]
    for factor in (2, 4):
        assert api.post("rates/", {"rates": {"EUR": start * factor}}).json()["outcome"] == "applied"
    before = run("settings", "export")
    start_up.prepare(migrate=False)
    assert run("settings", "export") == before
    start_on_a_new_database()
    assert (run("settings", "export"), table.current_rates()["EUR"]) == (before, start * Decimal(4))
    assert reconciliation.differences() == []


def test_every_change_writes_a_snapshot_and_only_the_newest_are_kept(db, settings):
    settings.SETTINGS_FILES_KEPT = 3
    for limit in range(1, 13):
        apply_settings(group(downside=limit))
    kept = [json.loads(path.read_text())["pools"][0]["limits"]["downside"] for path in snapshots.files()]
    assert kept == ["10", "11", "12"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"pools"', '"pools', "not valid JSON"),
        ('"rate": "1"', '"rate": "2"', "USD"),
        ('"5"', '"x"', "downside"),
    ],
)
def test_a_bad_snapshot_aborts_start_up_naming_the_file_and_the_cause(db, old, new, cause):
    apply_settings(group(downside="5"))
    newest = snapshots.files()[-1]
    newest.write_text(newest.read_text().replace(old, new))
    with pytest.raises(Refused, match=f"{newest.name}.*{cause}"):
        start_on_a_new_database()
    assert not Pool.objects.exists()
