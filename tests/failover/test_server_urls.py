import pytest

from common.redis import server_identity, urls
from common.redis.server_identity import Census
from reflector_site import database_url
from tests.nodes import Node


def test_urls_of_each_set_up():
    url = urls.parse("rediss+sentinel://:p%40ss@a:1,[::1]:2,c/my%20main/3?ssl_ca_certs=/ca.pem")
    assert (url.hosts, url.name) == ((("a", 1), ("::1", 2), ("c", 26379)), "my main")
    assert url.options.items() >= {"password": "p@ss", "db": 3, "ssl_ca_certs": "/ca.pem"}.items()
    assert "p@ss" not in repr(url)
    assert urls.parse("redis+cluster://a:1,b").hosts == (("a", 1), ("b", 6379))
    assert urls.parse("redis://user:p@ss@a/2").options == {"username": "user", "password": "p@ss", "db": 2}


@pytest.mark.parametrize(
    "text",
    [
        "redis+sentinel://:hunter2@a:1,b:2",
        "redis+sentinel://:hunter2@a:1,a:1/main",
        "redis+sentinel://:hunter2@a:1/main/x",
        "redis+cluster://:hunter2@a:1,b:2/3",
        "redis+cluster://:hunter2@a:1,b:port",
        "redis+cluster://:hunter2/x@a:1",
        "redis://:hunter2@a:1,b:2",
        "redis+shards://:hunter2@a:1",
    ],
)
def test_a_bad_url_gets_the_right_form_and_is_not_quoted(text):
    with pytest.raises(ValueError, match="give redis") as refused:
        urls.parse(text)
    assert "hunter2" not in str(refused.value)


def test_several_postgres_hosts_mean_the_one_that_takes_writes():
    found = database_url.parse("postgres://u:a,b@one:1,two/db?sslmode=require", is_embedded=False)
    assert [found[name] for name in ("HOST", "PORT", "PASSWORD", "NAME")] == [
        "one,two",
        "1,5432",
        "a,b",
        "db",
    ]
    assert found["OPTIONS"].items() >= {"target_session_attrs": "read-write", "sslmode": "require"}.items()


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ({}, "REFLECTOR_BROKER_URL: cannot be used (Celery's broker cannot be a cluster"),
        ({"REFLECTOR_BROKER_URL": "redis://127.0.0.1:1", "REFLECTOR_TRUST_REDIS_RESTART": "1"}, "no replica"),
    ],
)
def test_settings_that_do_not_suit_a_cluster_are_refused(tmp_path, more, said):
    assert (
        said in Node(tmp_path, REDIS_URL="redis+cluster://127.0.0.1:1", **more).run("check", status=1).stderr
    )


@pytest.mark.parametrize(
    ("target", "serving", "replicas", "is_whole"),
    [
        ("B", {"A", "B", "C"}, set(), True),
        ("B", {"A", "B", "C2.c"}, set(), True),  # whatever has befallen a third shard
        ("B", {"B", "C"}, {"A"}, True),  # A has given away its last slot
        ("A2.a", {"A2.a", "B", "C"}, {"A"}, False),  # a failover
        ("B2.b", {"A", "B2.b", "C"}, set(), False),  # a move, and then a failover
        ("B", {"A2.a", "B", "C"}, {"A"}, False),  # a failover, and then a move
        ("B", {"restarted", "B", "C"}, set(), False),
        ("B", {"", "B", "C"}, set(), False),  # A does not answer
    ],
)
def test_only_a_move_between_two_unbroken_primaries_spares_the_resync(target, serving, replicas, is_whole):
    now = Census(serving, set(), replicas)
    assert server_identity.came_by_migration("A", target, ["A", "B", "C"], now) == is_whole
