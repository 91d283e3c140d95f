"""A primary, a replica and three Sentinels; and a failover behind one plain address."""

import time
from contextlib import ExitStack

import pytest
from redis.exceptions import RedisError

from common.redis import client, topology
from positions.recovery import reconciliation
from positions.runtime import tree_cache
from tests.failover import checks
from tests.failover.redis_servers import LOGIN, PASSWORD, Sentinels, Server, Tls
from tests.faults.proxy import Proxy
from tests.forks import at_once
from tests.nodes import eventually
from tests.pauses import frozen
from tests.support import apply_settings, order_body, user

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with Sentinels(tmp_path_factory.mktemp("sentinel")) as servers:
        yield servers.start()


@pytest.fixture
def desk(servers, use_redis):
    servers.make_whole()
    desk = use_redis(servers.url)
    apply_settings(user(downside="1000"))
    return desk


def test_the_main_job_with_one_sentinel_frozen_and_one_behind_a_password(desk, servers):
    first, second, _ = servers.sentinels
    with frozen(first.process), ExitStack() as stack:
        second.ask("ACL", "SETUSER", "default", f">{PASSWORD}")
        stack.callback(second.ask, "ACL", "SETUSER", "default", "nopass")
        # A new process, which has no connection yet.
        at_once(lambda: checks.do_the_main_job(desk, "trader"))
        checks.use_feeds_and_routing(desk)
        assert f'node_up{{address="{first.name}",server="sentinel"}} 0' in checks.metrics(desk)
    assert reconciliation.differences() == []
    assert list(servers.primary_of().redis.info("keyspace")) == ["db1"]


@pytest.mark.parametrize(
    ("login", "options"),
    [("app:secret@", ""), (LOGIN, "?sentinel_username=app&sentinel_password=secret")],
    ids=["the URL's", "their own"],
)
def test_sentinels_may_want_a_named_user(servers, login, options):
    with ExitStack() as stack:
        for sentinel in servers.sentinels:
            sentinel.ask("ACL", "SETUSER", "app", "on", ">secret", "+sentinel", "+client")
            stack.callback(sentinel.ask, "ACL", "DELUSER", "app")
            sentinel.ask("ACL", "SETUSER", "default", "off")
            stack.callback(sentinel.ask, "ACL", "SETUSER", "default", "on")
        found = topology.of(servers.url.replace(LOGIN, login) + options).primary()
    assert found == ("127.0.0.1", servers.primary_of().port)


def test_one_sentinel_alone_is_not_believed(desk, servers):
    with frozen(servers.sentinels[1].process), frozen(servers.sentinels[2].process):
        eventually(lambda: checks.status(desk) == 503)
        assert "no majority of the Sentinels" in checks.problems(desk)
    assert checks.codes_once_it_decides(desk) == []


def test_what_an_old_primary_accepts_comes_before_the_resync(desk, servers):
    """One process keeps sending to it. Another finds the new one, and resyncs as soon as it can."""
    old = servers.primary_of()
    old.ask("WAIT", 1, 5000)

    def trade():
        accepted = []
        while True:
            body = order_body("buy", "0.01")
            reply = desk.post("orders/", body)
            if reply.status_code == 200 and reply.json()["decision"] != "accepted":
                return accepted
            accepted += [time.monotonic()] * (reply.status_code == 200)

    def recover():
        servers.fail_over(old)
        eventually(lambda: "RESYNC_REQUIRED" in checks.codes_once_it_decides(desk))
        return time.monotonic()

    with old.without_peers():
        accepted, asked_to_resync = at_once(trade, recover)
        assert old.state()["role"] == "master"
    assert accepted
    assert max(accepted) < asked_to_resync
    assert servers.primary_of() is not old


def test_over_tls_the_certificates_are_verified(tmp_path, use_redis):
    with Sentinels(tmp_path, tls := Tls(tmp_path)) as servers:
        url = servers.start().url
        with pytest.raises(RedisError, match="CERTIFICATE_VERIFY_FAILED"):
            use_redis(url)
        desk = use_redis(f"{url}?ssl_ca_certs={tls.authority}")
        apply_settings(user(downside="1000"))
        checks.do_the_main_job(desk, "trader")


@pytest.fixture
def behind_one_address(tmp_path, use_redis):
    with ExitStack() as stack:
        first, second = Server(tmp_path), Server(tmp_path)
        address = Proxy(first.port)
        for end in (first.kill, second.kill, address.close):
            stack.callback(end)
        desk = use_redis(f"redis://{LOGIN}127.0.0.1:{address.port}")
        apply_settings(user(downside="1000"))
        assert desk.codes("buy", 1) == []
        second.ask("REPLICAOF", "127.0.0.1", first.port)
        eventually(lambda: second.follows(first))
        yield desk, address, first, second


@pytest.mark.parametrize("is_demoted", [True, False])
def test_after_a_failover_behind_one_address_the_old_primary_is_left(behind_one_address, is_demoted):
    desk, address, old, new = behind_one_address
    # Its first replica is no failover.
    checks.let_worker_run()
    assert desk.codes("buy", 1) == []
    new.ask("REPLICAOF", "NO", "ONE")
    address.target = new.port
    if is_demoted:
        old.ask("REPLICAOF", "127.0.0.1", new.port)
        assert client().set("probe", "1")
        assert new.redis.get("probe") == "1"
    eventually(lambda: checks.codes_once_it_decides(desk) == ["RESYNC_REQUIRED"])


def test_a_server_that_was_a_replica_in_between_is_not_trusted(behind_one_address):
    desk, _, first, second = behind_one_address
    second.ask("REPLICAOF", "NO", "ONE")
    assert desk.codes("buy", 999, order_id="lost") == []
    first.ask("REPLICAOF", "127.0.0.1", second.port)
    eventually(lambda: first.follows(second))
    first.ask("REPLICAOF", "NO", "ONE")
    # A process that has seen nothing of the order.
    tree_cache.forget_all()
    eventually(lambda: checks.codes_once_it_decides(desk) == ["RESYNC_REQUIRED"])
