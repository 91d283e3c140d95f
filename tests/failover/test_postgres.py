"""A failover to an asynchronous standby. The fault test has the synchronous one."""

from datetime import UTC, date, datetime, timedelta

import pytest
from django.db import OperationalError, connection

from common.postgres.locks import Lock, holding, holding_if_free
from tests.failover import checks
from tests.failover.postgres_servers import Pair
from tests.nodes import Node, eventually
from tests.support import elsewhere, fill_body, user

pytestmark = pytest.mark.slow


def test_a_database_that_has_gone_back_stops_the_trees_concerned(tmp_path):
    with Pair() as pair, Node(tmp_path, DATABASE_URL=pair.start(is_synchronous=False).url) as node:
        node.apply(user(downside="1000"), user("other", downside="1000"), rates={"EUR": "1"})
        api = node.up("--only", "web").api()
        for name in ("trader", "other"):
            checks.do_the_main_job(api, name)
        today = date.fromisoformat(api.position()["business_date"])
        dates = {"trade_date": today, "settle_date": today + timedelta(9)}
        api.listed("orders")
        eventually(
            lambda: pair.primary.ask("SELECT replay_lsn = pg_current_wal_lsn() FROM pg_stat_replication")[0][
                0
            ]
        )

        pair.standby.kill()
        lost_at = datetime.now(UTC)
        # More than the numbers that a sequence sets aside.
        lost = [fill_body("10 EUR", "10 USD", **dates) for _ in range(50)]
        assert {api.post("fills/", body).status_code for body in lost} == {201}
        pair.primary.kill()
        pair.standby.start()
        problems = api.request("GET", "/readyz").json()["problems"]
        assert (
            f"Postgres is away: {pair.standby.name} is a standby, {pair.primary.name} does not answer"
            in problems
        )
        pair.promote()

        # The first to notice is a new fill, which must not be taken for one that the runtime has.
        new = fill_body("1 EUR", "1 USD", **dates)
        eventually(lambda: api.post("fills/", new).status_code in (200, 201))
        assert api.amounts("EUR", "bought") == ("401",)
        assert (api.codes("buy", 1)[0], api.codes("buy", 1, user="other")) == ("LOCKED", [])
        (alert,) = api.listed("alerts", code="DATABASE_BEHIND")
        since = datetime.fromisoformat(alert["message"].split(" from ")[1][:16] + "Z")
        assert (alert["pool"], lost_at - timedelta(minutes=5) < since < lost_at) == ("trader", True)
        scraped = api.request("GET", "/metrics").content.decode()
        assert f'node_up{{address="{pair.standby.name}",server="postgres"}} 0' in scraped

        api.post("fills/", lost)
        api.post("orders/resync/", {"user": "trader", "orders": []})
        api.patch("pools/trader/", {"mode": "normal"})
        assert (api.codes("buy", 100), api.codes("buy", 99)) == (["DOWNSIDE"], [])

        # A primary that is made read-only, as in a switchover, is left.
        pair.renew_standby()
        pair.primary.ask("ALTER SYSTEM SET default_transaction_read_only = on")
        pair.primary.ask("SELECT pg_reload_conf()")
        pair.promote()
        statuses = []
        eventually(
            lambda: (
                statuses.append(api.post("fills/", new | {"exec_id": "last"}).status_code)
                or statuses[-1] != 503
            )
        )
        assert statuses[-1] in (200, 201)
        assert pair.primary.ask("SELECT count(*) FROM positions_fill WHERE exec_id = 'last'") == [(1,)]
        node.run("reconcile")


def test_work_under_a_lock_does_not_go_on_in_another_session(db):
    with holding(Lock.MAIL):
        connection.connection.close()
        connection.close()
        with pytest.raises(OperationalError, match="held a lock"):
            connection.ensure_connection()
    connection.ensure_connection()


def test_a_lock_that_is_granted_just_as_its_wait_times_out_is_not_kept(db):
    def time_out_though_granted(execute, sql, *more):
        found = execute(sql, *more)
        if "pg_advisory_lock" in sql:
            raise OperationalError("canceling statement due to lock timeout")
        return found

    def is_free():
        with holding_if_free(Lock.MAIL) as is_held:
            return is_held

    with (
        connection.execute_wrapper(time_out_though_granted),
        pytest.raises(OperationalError),
        holding(Lock.MAIL),
    ):
        pass
    eventually(lambda: elsewhere(is_free).result(), 30)
    assert is_free()
