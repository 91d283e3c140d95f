"""Every change is in the history of each pool that it touches, and shows it nothing of another."""

import json

import pytest
from django.contrib.auth.models import Group, Permission, User

from common.redis import client
from imports import fill_import
from positions import calendar, tasks
from positions.pools import changes
from tests.pages import form_values, login, superuser, words
from tests.support import Api, apply_settings, fill_body, group, user


@pytest.fixture(autouse=True)
def clients(desk):
    apply_settings(group(), group("other"), user(parent="broker", downside=10), user("secret", "broker"))


def newest(key, pool):
    return key.listed("events", pool=pool)[0]


def test_a_file_that_changes_several_pools_is_in_the_history_of_each(desk):
    apply_settings(
        user(parent="broker", downside=5, currency={"EUR": 3}), user("secret", "broker", upside=77)
    )
    event = Api(pool="trader").listed("events", kind="pools.changed")[0]
    assert event["data"]["changes"] == {"trader": {"downside": ["10", "5"], "currency": [None, {"EUR": "3"}]}}
    assert "secret" not in json.dumps(Api(pool="trader").listed("events"))
    page = words(login(pool="trader").get("/events/"))
    assert ("downside from 10 to 5" in page, "currency EUR from none to 3" in page) == (True, True)
    whole = desk.listed("events", kind="pools.changed")[0]
    assert (whole["pool"], sorted(whole["data"]["changes"])) == ("", ["secret", "trader"])


def test_the_pool_that_another_leaves_or_is_deleted_from_keeps_that(desk):
    apply_settings(user(parent="other", downside=10))
    assert newest(desk, "broker")["summary"] == "trader moved out of broker"
    changes.delete("secret", actor="test")
    assert newest(desk, "broker")["summary"] == "secret was deleted from broker"


def test_fills_and_blocks_of_several_users_are_in_the_history_of_each(desk):
    desk.post("fills/", [fill_body("1 EUR", "1 USD"), fill_body("77 EUR", "77 USD", user="secret")])
    assert newest(desk, "trader")["summary"].endswith("bought 1 EUR, sold 1 USD")
    rows = "".join(f"\n{name},F,EUR,2,USD,2,{calendar.today()}" for name in ("trader", "secret"))
    data = f"user,exec_id,buy_ccy,buy_amt,sell_ccy,sell_amt,trade_date{rows}".encode()
    fill_import.import_fills(data, name="f.csv", actor="test")
    assert [row[1:2] + row[3:] for row in newest(desk, "trader")["data"]["updates"]] == [
        ["EUR", "2", "0"],
        ["USD", "0", "2"],
    ]
    tasks.keep_in_step()
    client().flushall()
    tasks.keep_in_step()
    assert newest(desk, "trader")["data"]["resync_required"] is True
    assert all(event["applied_at"] for event in desk.listed("events", pool="broker"))


def test_a_change_of_a_login_or_a_group_names_the_permissions(desk):
    admin, ann, team = superuser(), User.objects.create_user("ann"), Group.objects.create(name="team")
    bust, mode = (Permission.objects.get(codename=name) for name in ("bust_fill", "change_mode"))
    ann.user_permissions.add(mode)
    path = f"/admin/auth/user/{ann.pk}/change/"
    typed = {"user_permissions": [bust.pk], "groups": [team.pk], "scope-0-pool": "trader"}
    assert admin.post(path, form_values(admin, path) | typed).status_code == 302
    event = newest(desk, "trader")
    assert event["data"]["rights"]["permissions"] == [["positions.change_mode"], ["positions.bust_fill"]]
    assert all(
        word in event["summary"] for word in ("+positions.bust_fill", "-positions.change_mode", "+team")
    )
    assert (
        admin.post(
            f"/admin/auth/group/{team.pk}/change/", {"name": "team", "permissions": [mode.pk]}
        ).status_code
        == 302
    )
    assert "+positions.change_mode" in desk.listed("events")[0]["summary"]
