"""A name means one pool, however its accents are encoded."""

import json
import os
import subprocess

import pytest

from common import api_keys
from common.errors import Refused
from positions import tasks
from positions.models import Pool
from positions.recovery import sync
from tests.nodes import MANAGE
from tests.support import apply_settings, group, run, user

COMPOSED, DECOMPOSED = "Soci\u00e9t\u00e9", "Socie\u0301te\u0301"


@pytest.mark.parametrize(("stored", "typed"), [(COMPOSED, DECOMPOSED), (DECOMPOSED, COMPOSED)])
def test_either_form_finds_the_pool(desk, stored, typed):
    apply_settings(group(f"{stored} SA"), user(stored, f"{stored} SA", downside=10))
    assert apply_settings(user(typed, f"{typed} SA", downside=5)) == [stored]
    assert [desk.codes("buy", size, user=typed, order_id=str(size)) for size in (6, 5)] == [["DOWNSIDE"], []]
    desk.fill("2 EUR", "2 USD", user=typed, order_id="5")
    assert desk.amounts("EUR", "bought", "buying", pool=typed) == ("2", "3")
    assert [len(desk.listed(what, user=typed)) for what in ("orders", "fills")] == [2, 1]
    run("stop", typed, "--reason", "x")
    tasks.keep_in_step()
    assert list(Pool.objects.exclude(expiry="").values_list("name", "mode")) == [(stored, "locked")]


def test_twins_cannot_be_made(desk):
    with pytest.raises(Refused, match="listed twice"):
        apply_settings(user(COMPOSED), user(DECOMPOSED))
    baskets = [
        {"name": name, "currencies": [code], "limit": 1}
        for name, code in ((COMPOSED, "EUR"), (DECOMPOSED, "GBP"))
    ]
    with pytest.raises(Refused, match="two baskets"):
        apply_settings(user(baskets=baskets))
    api_keys.create(COMPOSED, "viewer", actor="test")
    with pytest.raises(Refused, match="exists"):
        api_keys.create(DECOMPOSED, "viewer", actor="test")


def test_stored_twins_keep_working_apart(desk):
    apply_settings(user(COMPOSED, downside=10), user("twin", downside=5))
    Pool.objects.filter(name="twin").update(name=DECOMPOSED)
    sync.rebuild_all(cause="test", actor="test")
    assert apply_settings(user(COMPOSED, downside=10), user(DECOMPOSED, downside=4)) == [DECOMPOSED]
    assert [desk.codes("buy", 5, user=name) for name in (COMPOSED, DECOMPOSED)] == [[], ["DOWNSIDE"]]


def test_commands_read_and_write_utf_8_in_an_ascii_locale(desk):
    apply_settings(user(COMPOSED, downside=10))
    locale = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    exported = subprocess.run([*MANAGE, "settings", "export"], env=locale, capture_output=True, check=True)
    assert json.loads(exported.stdout.decode())["pools"][0]["name"] == COMPOSED
    subprocess.run(
        [*MANAGE, "stop", COMPOSED, "--reason", "\u00e9"], env=locale, capture_output=True, check=True
    )
    assert desk.codes("buy", 1, user=COMPOSED) == ["LOCKED"]
