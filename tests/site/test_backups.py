import json
import stat
import zipfile
from datetime import timedelta
from itertools import count

import psycopg
import pytest
from django.conf import settings
from django.db import connection

from common.errors import Refused, Unavailable
from common.models import Event
from common.redis import client
from positions import calendar, tasks
from positions.models import Fill
from positions.recovery import reconciliation
from reflector_site.backups import archive, restore
from reflector_site.node.embedded import lifetime
from tests import support
from tests.disks import NO_SMALL_DISK, filled, small_disk
from tests.pages import login, submit, superuser, words
from tests.support import Api, apply_settings, elsewhere, group, order_body, run, user

pytestmark = pytest.mark.slow


def fill(api, amount, **more):
    dates = {"trade_date": calendar.today(), "settle_date": calendar.today() + timedelta(9)}
    return api.fill(f"{amount} EUR", f"{amount} USD", **dates, **more)


@pytest.fixture
def path(api, tmp_path):
    """A backup with a position of 100, and a live order of 300."""
    apply_settings(
        group(), user("trader", "broker", downside=1000), user("Zoë's \\.", downside=1), rates={"EUR": "1"}
    )
    fill(api, 100, exec_id="before")
    api.order("buy", 300, order_id="A")
    tasks.keep_in_step()
    assert "and checked" in run("backup", tmp_path / "backup.zip")
    return tmp_path / "backup.zip"


def put_back(path, *options):
    with connection.cursor() as cursor:  # Earlier tests' threads may have left some.
        cursor.execute(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
            "WHERE datname = current_database() AND pid <> pg_backend_pid()"
        )
    return run("restore", path, *options)


def test_no_user_trades_after_a_restore_until_the_fills_are_confirmed_and_it_has_resynced(api, path):
    fill(api, 200, exec_id="since", order_id="A")
    api.order("buy", 500, order_id="B")
    client().set("another program's", 1)
    said = put_back(path, "--overwrite")
    assert "reflector restore --confirm" in said
    assert "snapshot" not in said
    assert (api.amounts("EUR", "bought", "buying"), client().get("another program's")) == (
        ("100", "300"),
        b"1",
    )

    live = {
        "user": "trader",
        "orders": [order_body("buy", size, order_id=name) for name, size in (("A", 300), ("B", 500))],
    }
    apply_settings(user("newer", downside=5))
    (alert,) = api.listed("alerts", code="RESTORED")
    submit(superuser(), f"/alerts/{alert['id']}/acknowledge/", reason="seen")
    assert api.post("orders/resync/", live).json()["awaiting"] == ["a risk manager"]
    assert api.post("pools/trader/release/", {"reason": "x"}).status_code == 409
    assert [api.codes("buy", 1, user=name) for name in ("trader", "newer")] == [["RESYNC_REQUIRED"]] * 2

    fill(api, 200, exec_id="since", order_id="A")
    assert Api("risk", "broker").post("restore/confirm/", {"reason": "x"}).status_code == 403
    with pytest.raises(Refused, match="reason"):
        run("restore", "--confirm")
    outcomes = [api.post("restore/confirm/", {"reason": "imported"}).json()["outcome"] for _ in range(2)]
    assert (outcomes, api.codes("buy", 1)) == (["confirmed", "unchanged"], ["RESYNC_REQUIRED"])
    assert api.post("orders/resync/", live).json()["adopted"] == ["B"]
    assert (api.codes("buy", 101), api.codes("buy", 100)) == (["DOWNSIDE"], [])
    assert reconciliation.differences() == []
    with pytest.raises(Exception, match="append-only"):
        Event.objects.all().delete()


def test_the_homes_newer_snapshot_holds_and_the_desk_confirms(api, path):
    api.patch("pools/trader/", {"limits": {"downside": 450}})
    assert "last snapshot" in put_back(path, "--overwrite")
    assert api.position()["limits"]["downside"] == "450"
    manager = login("release_resync")
    assert "No user trades until" in words(manager.get("/"))
    for other in (login(), superuser(pool="broker")):
        assert other.post("/restore/confirm/", {"reason": "x"}).status_code == 403
    submit(manager, "/restore/confirm/", reason="imported")
    assert "No user trades until" not in words(manager.get("/"))
    assert [one["acknowledged_at"] is None for one in api.listed("alerts", code="RESTORED")] == [False]
    assert run("restore", "--confirm", "--reason", "x") == "No restore awaits confirmation.\n"


def schema_of_the_database():
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace "
            "UNION ALL SELECT conname FROM pg_constraint WHERE connamespace = 'public'::regnamespace "
            "UNION ALL SELECT proname FROM pg_proc WHERE pronamespace = 'public'::regnamespace "
            "UNION ALL SELECT tgname FROM pg_trigger WHERE NOT tgisinternal ORDER BY 1"
        )
        return cursor.fetchall()


def test_a_new_installation_takes_it_without_being_told_to(api, path):
    support.reset()
    (settings.REFLECTOR_HOME / "secret_key").write_text("another")
    schema = schema_of_the_database()
    put_back(path)
    assert schema_of_the_database() == schema
    assert api.amounts("EUR", "bought", "buying") == ("100", "300")
    assert (settings.REFLECTOR_HOME / "secret_key").read_text() == settings.SECRET_KEY
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_backup_taken_while_fills_come_in_is_of_one_moment(api, path):
    later, booked = path.with_name("later.zip"), count()
    backing_up = elsewhere(lambda: run("backup", later))
    while not backing_up.done():
        fill(api, 1, exec_id=str(next(booked)))
    backing_up.result()
    put_back(later, "--overwrite")
    kept = sorted(map(int, Fill.objects.exclude(exec_id="before").values_list("exec_id", flat=True)))
    assert kept == list(range(len(kept)))
    assert 0 < len(kept) < next(booked)
    assert (api.amounts("EUR", "bought"), reconciliation.differences()) == ((str(100 + len(kept)),), [])


def rewritten(path, name, change):
    other = path.with_name("other.zip")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(other, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return other


def test_whatever_is_refused_or_fails_leaves_the_data_as_it_was(api, path, monkeypatch):
    def refused(cause, *arguments, error=Refused):
        with pytest.raises(error, match=cause):
            run("restore", *arguments, "--overwrite")

    def with_manifest(**changes):
        return rewritten(path, "manifest.json", lambda text: json.dumps(json.loads(text) | changes))

    fill(api, 1)
    with pytest.raises(Refused, match="add --overwrite"):
        put_back(path)
    refused("cannot be read: No such file", path.with_name("absent"))
    data = path.read_bytes()
    for damaged in (b"", data[:-30], data[:5000] + b"x" + data[5001:]):
        path.with_name("bad").write_bytes(damaged)
        refused("not a whole backup", path.with_name("bad"))
    refused(
        "database.dump is not what was written", rewritten(path, archive.DATABASE, lambda dump: dump[:-1])
    )
    refused("not a whole backup", rewritten(path, "manifest.json", lambda _: "{"))
    refused("of a later version", with_manifest(format=2))
    refused("migration positions.9999_new", with_manifest(migrations=["positions.9999_new"]))
    refused("of the schema other", with_manifest(schema="other"))
    with lifetime.lock_file("web") as lock:
        assert lifetime.try_lock(lock)
        refused("Reflector is running", path)
    with psycopg.connect(**connection.get_connection_params()), monkeypatch.context() as patch:
        patch.setattr(restore, "_LEAVING_SECONDS", 0)
        refused("other session", path)
    with monkeypatch.context() as patch:
        patch.setattr(restore, "_EMPTY_THE_SCHEMA", "DROP TABLE positions_fill CASCADE")
        refused("psql failed: .*already exists", path, error=Unavailable)
    with monkeypatch.context() as patch:
        with archive.checked(path) as source:
            dump = b"".join(source.chunks(archive.DATABASE))
        patch.setattr(archive.Archive, "check", lambda _: None)
        refused(
            "pg_restore failed", rewritten(path, archive.DATABASE, lambda _: dump[:-200]), error=Unavailable
        )
    assert (Fill.objects.count(), api.codes("buy", 1)) == (2, [])


def test_a_backup_that_cannot_be_written_leaves_nothing(path, tmp_path):
    for place, cause in ((path, "exists"), (tmp_path, "exists"), (tmp_path / "no/backup", "No such file")):
        with pytest.raises(Refused, match=cause):
            run("backup", place)
    with small_disk(folder := tmp_path / "small", 1) as is_mounted:
        if not is_mounted:
            pytest.skip(NO_SMALL_DISK)
        with filled(folder), pytest.raises(Refused, match="No space left"):
            run("backup", folder / "backup.zip")
        assert list(folder.iterdir()) == []
