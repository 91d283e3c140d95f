"""In a tree with four eyes, whatever loosens waits for a second person, whichever way it comes."""

import json
from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.core.files.uploadedfile import SimpleUploadedFile
from django.test import Client
from django.utils import timezone

from common import api_keys
from common.models import SettingsRevision
from positions import calendar, rollover, tasks
from positions.models import Approval, Fill, Pool
from positions.pools import changes, stops
from positions.recovery import reconciliation
from rates import table
from reflector_site.settings_files import settings_file, snapshots
from tests.pages import form_values, login, submit, superuser, words
from tests.support import Api, apply_settings, elsewhere, fill_body, group, run, user

pytestmark = pytest.mark.slow

ADJUSTMENT = {"adjustment_id": "T-1", "currency": "EUR", "amount": "-25", "reason": "x"}


@pytest.fixture
def ann(api):
    apply_settings(
        group(downside=1000, four_eyes=True),
        user(parent="broker", downside=100, upside=100),
        user("apart", downside=100),
        rates={"EUR": "1"},
    )
    yield api
    assert reconciliation.differences() == []


@pytest.fixture
def bob(ann):
    return Api()


def waits(reply):
    assert reply.status_code == 202, reply.text
    return reply.json()["approval"]


def approve(key, number=None):
    number = number or Approval.objects.get(status="pending").pk
    return key.post(f"approvals/{number}/approve/", {"reason": "seen"})


def setting(key, name, pool="trader"):
    found = key.get(f"pools/{pool}/").json()
    return (found | key.position(pool)["limits"]).get(name)


def raise_it(key, value=200):
    return waits(key.patch("pools/trader/", {"limits": {"downside": value}, "reason": "asked"}))


def test_a_raise_waits_is_approved_once_and_logs_both_names(ann, bob):
    number = raise_it(ann)
    assert (raise_it(ann), ann.codes("buy", 101)) == (number, ["DOWNSIDE", "UPSIDE"])
    (asked,) = bob.listed("approvals", status="pending", pool="trader")
    assert (asked["lines"], asked["asked_by"]) == (["trader: downside from 100 to 200"], f"key:{ann.name}")
    assert approve(ann, number).status_code == 403
    assert [approve(bob, number).json()["status"] for _ in range(2)] == ["approved"] * 2
    assert ann.codes("buy", 101) == ["UPSIDE"]
    made, created = ann.listed("events", kind="pools.changed")
    assert (made["actor"], made["reason"], created["actor"]) == (
        f"key:{ann.name}, approved by key:{bob.name}",
        "asked",
        "test",
    )
    assert ann.patch("pools/trader/", {"limits": {"downside": 200}}).status_code == 200
    assert bob.post(f"approvals/{number}/reject/").status_code == 409


def test_tightening_never_waits_even_beside_a_raise_and_nor_does_another_tree(ann, bob):
    assert ann.patch("pools/apart/", {"limits": {"downside": None}}).status_code == 200
    assert ann.patch("pools/trader/", {"limits": {"downside": 50}, "until": "roll"}).status_code == 200
    waits(ann.patch("pools/trader/", {"mode": "deescalation", "limits": {"upside": None, "pending": 7}}))
    names = ("mode", "downside", "upside", "pending")
    assert [setting(ann, name) for name in names] == ["deescalation", "50", "100", "7"]
    ann.patch("pools/trader/", {"mode": "locked"})
    approve(bob)
    assert [setting(ann, name) for name in names] == ["locked", "50", None, "7"]


def test_bad_input_leaves_no_request_and_no_half_of_a_change(ann):
    assert (
        ann.patch(
            "pools/trader/", {"limits": {"downside": 200, "upside": 1, "currency": {"XXX": 1}}}
        ).status_code
        == 400
    )
    assert ann.patch("pools/trader/", {"four_eyes": True}).status_code == 400
    assert ann.post("pools/trader/adjustments/", ADJUSTMENT | {"currency": "XXX"}).status_code == 400
    assert (
        ann.post("rates/", {"rates": {"EUR": "-1"}, "force": True, "reason": "x"}).json()["outcome"]
        == "ignored"
    )
    assert (Approval.objects.count(), setting(ann, "upside")) == (0, "100")
    assert approve(ann, 10**30).status_code == 404


def test_a_rejected_request_is_never_carried_out(ann, bob):
    number = raise_it(ann)
    assert [ann.post(f"approvals/{number}/reject/").json()["status"] for _ in range(2)] == ["rejected"] * 2
    assert (approve(bob, number).status_code, setting(ann, "downside")) == (409, "100")


def test_a_request_lapses_when_its_figure_changes_or_it_grows_old(ann, bob):
    number = raise_it(ann)
    ann.patch("pools/trader/", {"limits": {"downside": 10}})
    approve(bob, raise_it(ann, 100))
    assert "trader has changed since" in approve(bob, number).json()["error"]
    number = raise_it(ann)
    Approval.objects.filter(pk=number).update(asked_at=timezone.now() - timedelta(hours=24))
    assert (approve(bob, number).status_code, setting(ann, "downside")) == (409, "100")


@pytest.mark.parametrize("mode", ["locked", "unplugged"])
def test_a_stop_that_only_the_runtime_holds_overtakes_a_request_to_resume(ann, bob, mode):
    ann.patch("pools/trader/", {"mode": "locked"})
    number = waits(ann.patch("pools/trader/", {"mode": "normal"}))
    stops.stop("trader", mode, actor="shell:carl", reason="again")
    assert (approve(bob, number).status_code, ann.codes("buy", 1)) == (409, [mode.upper()])


def test_a_temporary_raise_waits_and_lapses_with_its_time_or_a_new_lasting_figure(ann, bob):
    patch = {"limits": {"downside": 200}, "until": "roll"}
    number = waits(ann.patch("pools/trader/", patch))
    list(rollover.roll(calendar.today() + timedelta(1), force=True, actor="test"))
    assert approve(bob, number).status_code == 409
    number = waits(ann.patch("pools/trader/", patch))
    assert Approval.objects.get(pk=number).summary.endswith("(lasting: 100)")
    ann.patch("pools/trader/", {"limits": {"downside": 50}})
    assert approve(bob, number).status_code == 409
    approve(bob, waits(ann.patch("pools/trader/", patch)))
    assert setting(ann, "downside") == "200"


def test_a_lower_temporary_limit_ends_early_only_with_approval_but_on_time_without(ann):
    ann.patch("pools/trader/", {"limits": {"downside": 5}, "until": "roll"})
    waits(ann.patch("pools/trader/", {"temporary": []}))
    list(rollover.roll(calendar.today() + timedelta(1), force=True, actor="test"))
    tasks.roll_if_due()
    assert (setting(ann, "temporary"), Approval.objects.get().status) == (None, "lapsed")


def test_an_approval_that_races_others_is_carried_out_at_most_once(ann, bob):
    number, carl = waits(ann.post("pools/trader/adjustments/", ADJUSTMENT)), Api()
    calls = [
        lambda: approve(bob, number),
        lambda: approve(carl, number),
        lambda: ann.post(f"approvals/{number}/reject/"),
    ]
    statuses = [call.result().status_code for call in list(map(elsewhere, calls))]
    assert (statuses, Fill.objects.count()) in [([200, 200, 409], 1), ([409, 409, 200], 0)]


def test_the_same_request_sent_at_once_is_one(ann):
    body = fill_body("5 EUR", "0 USD", internal=True)
    calls = [elsewhere(lambda: waits(ann.post("fills/", body))) for _ in range(3)]
    assert {call.result() for call in calls} == {Approval.objects.get().pk}


def test_one_person_is_not_two_by_a_key_or_a_new_name(ann):
    browser = superuser()
    submit(browser, "/pools/trader/limit/", limit="downside", value="200", reason="x")
    person = User.objects.get()
    tokens = [
        api_keys.create(person.username.upper(), "risk", actor="test"),
        api_keys.create("spare", "risk", actor=f"login:{person.username}"),
    ]
    path = f"/approvals/{Approval.objects.get().pk}/approve/"
    for token in tokens:
        assert (
            Client(headers={"Authorization": f"Bearer {token}"})
            .post(f"/api/v1{path}", {}, "application/json")
            .status_code
            == 403
        )
    User.objects.update(username="another")
    assert "is your own" in words(browser.post(path, {"reason": "x"}), 400)


def test_a_subtree_decides_only_on_its_own_requests(ann):
    number, own, second, stranger = raise_it(ann), Api(pool="trader"), Api(pool="trader"), Api(pool="apart")
    assert (approve(own, number).status_code, approve(stranger, number).status_code) == (403, 404)
    assert (len(own.listed("approvals")), stranger.listed("approvals")) == (1, [])
    assert approve(second, raise_it(own, 150)).status_code == 200


def test_turning_it_off_moving_and_deleting_wait(ann, bob):
    number = waits(ann.patch("pools/broker/", {"four_eyes": False}))
    apply_settings(user("apart", "broker", downside=100))
    assert (setting(ann, "parent", "apart"), setting(ann, "four_eyes", "broker")) == (None, True)
    apply_settings(user(downside=100, upside=100))
    move = Approval.objects.latest("pk").pk
    ann.patch("pools/broker/", {"mode": "locked"})
    assert (approve(bob, move).status_code, ann.codes("buy", 1)) == (409, ["LOCKED"])
    apply_settings(user(downside=100, upside=100))
    assert (approve(bob, Approval.objects.latest("pk").pk).status_code, ann.codes("buy", 1)) == (200, [])
    deletion = changes.delete("broker", actor="shell:carl")
    approve(bob, deletion.pk)
    assert (Pool.objects.filter(name="broker").exists(), approve(bob, number).status_code) == (False, 409)


def test_a_settings_file_waits_and_a_snapshot_does_not(ann, bob, tmp_path):
    file = tmp_path / "settings.json"
    file.write_text(
        json.dumps(
            {"format": 1, "pools": [user(parent="broker", downside=200, upside=50), user("new", "broker")]}
        )
    )
    assert "2 of 2" in run("settings", "apply", file)
    assert "0 of 2" in run("settings", "apply", "--overwrite", file)
    assert (setting(ann, "downside"), setting(ann, "upside")) == ("100", "50")
    revision = settings_file.export().revision
    approve(bob)
    snapshots.write_if_behind()
    # As if the database had been restored from before the approval.
    Pool.objects.filter(name="trader").update(limits={"downside": "100", "upside": "50"})
    SettingsRevision.objects.update(number=revision)
    snapshots.restore_if_ahead()
    assert (setting(ann, "downside"), Approval.objects.filter(status="pending").count()) == ("200", 0)


def test_an_adjustment_waits_and_is_dated_when_it_is_approved(ann, bob):
    number = waits(ann.post("pools/trader/adjustments/", ADJUSTMENT))
    list(rollover.roll(calendar.today() + timedelta(1), force=True, actor="test"))
    assert (waits(ann.post("pools/trader/adjustments/", ADJUSTMENT)), ann.amounts("EUR", "net")) == (
        number,
        ("0",),
    )
    approve(bob)
    assert (ann.amounts("EUR", "net"), Fill.objects.get().trade_date) == (("-25",), calendar.today())
    assert ann.post("pools/trader/adjustments/", ADJUSTMENT).json()["outcome"] == "seen"
    assert ann.post("pools/apart/adjustments/", ADJUSTMENT).status_code == 201


def test_the_routes_of_fills_are_no_way_around(ann, bob):
    body, trade = fill_body("5 EUR", "0 USD", internal=True, exec_id="A"), fill_body("1 EUR", "1 USD")
    assert "send it apart" in ann.post("fills/", [trade, body]).json()["error"]
    assert ann.post("fills/", trade).status_code == 201
    approve(bob, waits(ann.post("fills/", body)))
    named = {"user": "trader", "exec_id": "A", "trade_date": calendar.today()}
    corrections = [
        waits(ann.post("fills/", fill_body(f"{n} EUR", "0 USD", internal=True, corrects="A"))) for n in (7, 9)
    ]
    invalid = waits(ann.post("fills/", body | {"validity": False}))
    assert ann.amounts("EUR", "net") == ("6",)
    assert [approve(bob, number).status_code for number in (*corrections, invalid)] == [200, 409, 200]
    assert (ann.amounts("EUR", "net"), Approval.objects.filter(status="pending").count()) == (("8",), 0)
    approve(bob, waits(ann.post("fills/bust/", named)))
    assert ann.amounts("EUR", "net") == ("1",)


def upload(browser, path, text, **typed):
    preview = browser.post(path, typed | {"file": SimpleUploadedFile("file.csv", text.encode())})
    assert not Approval.objects.filter(status="pending").exists()
    return words(
        browser.post(
            path, typed | {"held": preview.context["file"].token, "confirm": preview.context["seal"]}
        )
    )


def test_the_trades_of_a_file_are_booked_and_its_adjustments_wait(ann, bob, tmp_path):
    day, file = calendar.today(), tmp_path / "fills.csv"
    file.write_text(
        "user,exec_id,trade_date,buy_ccy,buy_amt,sell_ccy,sell_amt,internal\n"
        f"trader,A,{day},EUR,10,USD,10,false\ntrader,B,{day},EUR,5,USD,0,true\napart,C,{day},EUR,5,USD,0,true\n"
    )
    assert "2 new, 0 known, 0 expired, 1 waiting" in upload(superuser(), "/upload/fills/", file.read_text())
    assert (
        "0 new, 2 known, 0 expired, 1 waiting" in run("fills", "import", file),
        ann.amounts("EUR", "net"),
    ) == (True, ("10",))
    assert [approve(bob, row.pk).status_code for row in Approval.objects.all()] == [200, 200]
    assert (run("fills", "import", file).strip(), ann.amounts("EUR", "net")) == (
        "0 new, 3 known, 0 expired",
        ("15",),
    )


def test_dust_does_not_wait_and_an_adjustment_cannot_pass_for_it(ann, tmp_path):
    day, file = calendar.today(), tmp_path / "fills.csv"
    file.write_text(
        "exec_id,trade_date,buy_ccy,buy_amt,sell_ccy,sell_amt,internal,fee,fee_currency\n"
        f"A,{day},EUR,0.01,USD,0.01,false,0.01,EUR\nB,{day},EUR,5000,USD,0,true,0.01,EUR\n"
    )
    assert "1 new, 0 known, 0 expired, 1 waiting" in run(
        "fills", "import", file, "--user", "trader", "--fees"
    )
    assert (ann.amounts("USD", "net"), ann.amounts("EUR", "net")) == (("-0.01",), ("0",))


def test_a_forced_rate_waits_by_every_way_and_lapses_once_the_rate_has_moved(ann, bob, tmp_path):
    browser, file = superuser(), tmp_path / "rates.csv"
    file.write_text("currency,rate\nEUR,3\n")
    assert "waits for a second person" in upload(
        browser, "/upload/rates/", file.read_text(), force="on", reason="x"
    )
    assert "waits for a second person" in run("rates", "load", file, "--force", "--reason", "x")
    assert "waits for a second person" in words(
        browser.post("/rates/EUR/force/", {"rate": "4", "reason": "x"}, follow=True)
    )
    path = "/admin/rates/currency/EUR/change/"
    page = words(
        browser.post(
            path, form_values(browser, path) | {"new_rate": "5", "force": "on", "reason": "x"}, follow=True
        )
    )
    assert ("waits for a second person" in page, "successfully" in page) == (True, False)
    number = waits(ann.post("rates/", {"rates": {"EUR": "6"}, "force": True, "reason": "x"}))
    assert (table.current_rates()["EUR"], Approval.objects.count()) == (1, 5)
    assert (
        approve(bob, number).status_code,
        approve(bob, Approval.objects.earliest("pk").pk).status_code,
    ) == (200, 409)
    assert table.current_rates()["EUR"] == 6


def test_the_desk_asks_shows_and_decides(ann):
    ann.patch("pools/trader/", {"mode": "locked"})
    asker, second = login("change_mode", "adjust_position"), login("approve_change")
    submit(asker, "/pools/trader/adjust/", currency="EUR", amount="5", reason="<b>late</b>")
    page = words(asker.post("/pools/trader/mode/", {"mode": "normal", "reason": "calm"}, follow=True))
    assert "This waits for a second person" in page
    assert "2 requests wait for a second person" in words(second.get("/"))
    assert "<b>late</b>" in words(second.get("/approvals/"))
    adjustment, resumption = Approval.objects.order_by("pk").values_list("pk", flat=True)
    assert asker.post(f"/approvals/{resumption}/approve/", {"reason": "x"}).status_code == 403
    assert login().post(f"/approvals/{resumption}/reject/", {"reason": "x"}).status_code == 403
    assert "trader: mode from locked to normal" in words(second.get(f"/approvals/{resumption}/approve/"))
    second.post(f"/approvals/{resumption}/approve/", {"reason": "x"})
    asker.post(f"/approvals/{adjustment}/reject/", {"reason": "x"})
    assert (ann.codes("buy", 1), Fill.objects.count()) == ([], 0)
    assert "Nothing waits" in words(second.get("/approvals/"))


def test_the_admin_says_that_a_change_waits(ann, bob):
    approve(bob, waits(ann.post("pools/trader/adjustments/", ADJUSTMENT)))
    apply_settings(user("idle", "broker", mode="locked"))
    browser, idle = superuser(), Pool.objects.get(name="idle").pk
    change = f"/admin/positions/pool/{Pool.objects.get(name='trader').pk}/change/"
    for path, typed in [
        (change, form_values(browser, change) | {"downside": "", "reason": "x"}),
        ("/admin/positions/pool/", {"action": "set_normal", "_selected_action": idle, "reason": "x"}),
        (f"/admin/positions/pool/{idle}/delete/", {"post": "yes"}),
        (
            "/admin/positions/fill/",
            {"action": "bust", "_selected_action": Fill.objects.get().pk, "reason": "x"},
        ),
    ]:
        page = words(browser.post(path, typed, follow=True))
        assert ("waits for a second person" in page, "successfully" in page) == (True, False), path
    assert (setting(ann, "downside"), setting(ann, "mode", "idle"), ann.amounts("EUR", "net")) == (
        "100",
        "locked",
        ("-25",),
    )
