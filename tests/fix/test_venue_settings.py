import json
import re
from pathlib import Path

import pytest

from common.errors import Refused
from fix import venues
from fix.models import Venue
from reflector_site.node import start_up
from reflector_site.settings_files import settings_file, snapshots
from tests import pages
from tests.support import apply_settings, run, wipe_database

COPY = {"connect": "127.0.0.1:9879", "sender": "DC", "target": "V"}
SIM = {
    "name": "SIM",
    "listen": "127.0.0.1:9880",
    "connect": "[::1]:9878",
    "connect_tls": {},
    "symbols": {"4001": {"symbol": "EUR/USD", "lot": "0.1"}},
    "mass_cancel": True,
    "drop_copy": COPY | {"password_env": "SIM_DC_PASSWORD"},
}


def exported():
    return json.loads(run("settings", "export")).get("venues")


def test_venues_are_exported_as_applied_and_come_back_from_a_snapshot(api):
    for _ in range(2):
        apply_settings(venues=[SIM, {"name": "bare"}])
    assert sorted(exported(), key=len) == [{"name": "bare"}, SIM]
    assert len(api.listed("events", kind=venues.CHANGED)) == 2
    assert snapshots.files()
    wipe_database()
    start_up.prepare(migrate=False)
    assert SIM in exported()


def test_the_manuals_example_applies(db):
    text = re.search(
        r"```json\n(.*?)```", (Path(__file__).parents[2] / "docs/fix.md").read_text(), re.DOTALL
    )[1]
    settings_file.apply(settings_file.parse(text.encode()), actor="test")
    assert [venue["name"] for venue in exported()] == ["SIM"]


def test_a_bad_venue_is_refused_by_field_and_nothing_is_stored(db):
    for change, cause in [
        ({"connect": None}, "venue SIM, connect: is required with listen"),
        ({"listen": "9880"}, "venue SIM, listen: must be a host and a port"),
        ({"connect": "host:70000"}, "connect: must be a host and a port"),
        ({"connect": SIM["listen"]}, "the gateway itself listens on"),
        ({"listen": "127.0.0.1:1"}, "127.0.0.1:1 is already first's"),
        ({"name": "first"}, "is listed twice"),
        ({"symbols": {"1": {"symbol": "EUR/XXX"}}}, "symbols.1.symbol: 'EUR/XXX' is not a pair"),
        ({"symbols": {"1": {"symbol": "EUR/USD", "lot": "0"}}}, "lot: must be above 0"),
        ({"side_of": "quote"}, "side_of"),
        ({"connect_tls": {"verify": False}}, "verify: is not a known field"),
        ({"drop_copy": COPY | {"password": "x"}}, "password: is not a known field"),
        ({"drop_copy": COPY | {"password_env": "p@ss"}}, "must be the name of an environment variable"),
        ({"drop_copy": COPY | {"password_env": "REFLECTOR_SECRET_KEY"}}, "must not start with"),
    ]:
        with pytest.raises(Refused, match=re.escape(cause)):
            apply_settings(
                venues=[{"name": "first", "listen": "127.0.0.1:1", "connect": "h:2"}, SIM | change]
            )
    assert not Venue.objects.exists()


def test_the_admin_adds_changes_and_deletes_by_the_same_rules(api):
    browser = pages.superuser()
    typed = {name: json.dumps(value) if isinstance(value, dict) else value for name, value in SIM.items()}
    typed |= {"side_of": "dealt", "on_disconnect": "keeps"}
    for change, cause in [({"listen": "nowhere"}, "must be a host and a port"), ({"symbols": "{"}, "JSON")]:
        assert cause in pages.words(pages.submit(browser, "/admin/fix/venue/add/", **typed | change))
    assert pages.submit(browser, "/admin/fix/venue/add/", **typed).status_code == 302
    assert exported() == [SIM]

    path = f"/admin/fix/venue/{Venue.objects.get().pk}/"
    assert "SIM_DC_PASSWORD" in pages.words(browser.get(f"{path}change/"))
    assert "4001" in pages.words(pages.login("view_venue", is_staff=True).get(f"{path}change/"))
    assert browser.post(f"{path}change/", typed | {"side_of": "base"}).status_code == 302
    assert exported() == [SIM | {"side_of": "base"}]
    apply_settings({"name": "customer"})
    assert pages.superuser("customer").get("/admin/fix/venue/").status_code == 403

    assert browser.post(f"{path}delete/", {"post": "yes"}).status_code == 302
    assert (exported(), len(api.listed("events", kind=venues.CHANGED))) == (None, 3)
