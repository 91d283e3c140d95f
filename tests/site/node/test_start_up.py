"""A server that cannot be used is named, with the cause. These are Debian's, with passwords and TLS."""

import io
import os
import shutil
import socket
import subprocess
import tempfile
from datetime import timedelta
from pathlib import Path

import psycopg
import pytest
import trustme
from django.core.management import call_command
from redis import Redis

from common.redis import client, nodes
from positions import calendar
from positions.runtime import functions
from tests.compose import POSTGRES
from tests.failover import postgres_servers, redis_servers
from tests.nodes import Node, eventually, free_port
from tests.support import fill_body, user

pytestmark = pytest.mark.slow

SMALLEST_ACL = "~rf:* +@all -@admin -@dangerous +info"
PGBOUNCER = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
ACCESS = """
host all reflector 127.0.0.1/32 trust
hostssl secure all 127.0.0.1/32 scram-sha-256
host plain,closed,absent,others all 127.0.0.1/32 scram-sha-256
"""


@pytest.fixture(scope="module")
def postgres():
    if not POSTGRES.exists():
        pytest.skip("Debian's postgresql is not installed")
    with tempfile.TemporaryDirectory() as name:
        folder, as_user = Path(name), {"cwd": name} | ({"user": "nobody"} if os.geteuid() == 0 else {})
        signer = trustme.CA()
        signer.cert_pem.write_to_path(folder / "ca.pem")
        trustme.CA().cert_pem.write_to_path(folder / "other.pem")
        signer.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "own.pem")
        (folder / "own.pem").chmod(0o600)
        for path in (folder, folder / "own.pem") if "user" in as_user else ():
            shutil.chown(path, "nobody")
        server = postgres_servers.Server(folder, "data", as_user)
        server.run("initdb", "-D", server.data, "-U", "reflector", "-E", "UTF8", "--no-sync")
        (server.data / "pg_hba.conf").write_text(ACCESS)
        with (server.data / "postgresql.conf").open("a") as conf:
            conf.write(
                f"fsync = off\nssl = on\nssl_cert_file = '{name}/own.pem'\nssl_key_file = '{name}/own.pem'\n"
            )
        server.start()
        server.folder, server.url = folder, f"postgres://app:hunter2@127.0.0.1:{server.port}"
        try:
            server.ask("CREATE ROLE app LOGIN PASSWORD 'hunter2'")
            for database in ("plain OWNER app", "secure OWNER app", "closed", "others"):
                server.ask(f"CREATE DATABASE {database}")
            with psycopg.connect(f"postgres://reflector@127.0.0.1:{server.port}/others") as session:
                session.execute("CREATE TABLE common_server (started_at timestamptz)")
                session.execute("CREATE SEQUENCE common_event_number")
            yield server
        finally:
            server.kill()
            server.proxy.close()


def refusal(folder, *arguments, **environment):
    with Node(folder, **environment) as node:
        (line,) = node.run(*arguments or ("up", "--port", node.port), status=1).stderr.splitlines()
    assert "hunter" not in line
    return line


@pytest.mark.parametrize(
    ("url", "cause", "remedy"),
    [
        ("postgres://app:hunter3@127.0.0.1:{port}/plain", "password authentication failed", "check the user"),
        ("{url}/absent", 'database "absent" does not exist', "create it"),
        ("{url}/secure?sslmode=disable", "no encryption", "make sslmode"),
        (
            "{url}/secure?sslmode=verify-full&sslrootcert={folder}/other.pem",
            "certificate verify",
            "sslrootcert",
        ),
        ("{url}/closed", "permission denied for schema public", "GRANT USAGE, CREATE"),
        ("{url}/others", "permission denied for sequence", "must own"),
    ],
)
def test_postgres_says_why_it_cannot_be_used(tmp_path, postgres, url, cause, remedy):
    said = refusal(tmp_path, DATABASE_URL=url.format(**vars(postgres)))
    assert (cause in said, remedy in said) == (True, True), said


@pytest.mark.parametrize(
    ("command", "database", "cause"),
    [
        ("migrate", "closed", "GRANT"),
        ("positions", "absent", "does not exist"),
        ("ready", "absent", "does not exist"),
    ],
)
def test_other_commands_say_it_too(tmp_path, postgres, command, database, cause):
    assert cause in refusal(tmp_path, command, DATABASE_URL=f"{postgres.url}/{database}")


@pytest.fixture(scope="module")
def pooler(postgres):
    """It speaks no TLS."""
    if not PGBOUNCER:
        pytest.skip("Debian's pgbouncer is not installed")
    port, target = free_port(), f"host=127.0.0.1 port={postgres.port} dbname=plain user=reflector"
    databases = "\n".join(f"{mode} = {target} pool_mode={mode}" for mode in ("session", "transaction"))
    (postgres.folder / "pooler.ini").write_text(
        f"[databases]\n{databases}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n"
        "unix_socket_dir =\nauth_type = any\n"
    )
    with subprocess.Popen([PGBOUNCER, "--quiet", "pooler.ini"], **postgres.as_user) as process:
        eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() or True)
        yield f"postgres://app@127.0.0.1:{port}"
        process.terminate()


def test_a_pooler_is_refused_in_transaction_mode_and_taken_in_session_mode(tmp_path, pooler):
    assert "use pool_mode = session" in refusal(tmp_path, DATABASE_URL=f"{pooler}/transaction")
    assert "[ ] 0001_initial" in Node(tmp_path, DATABASE_URL=f"{pooler}/session").run("showmigrations").stdout


def test_a_server_without_tls_is_named(tmp_path, pooler):
    said = refusal(tmp_path, DATABASE_URL=f"{pooler}/session?sslmode=require")
    assert "does not support SSL, but SSL was required; switch TLS on" in said


def test_a_node_trades_backs_up_and_restores_over_tls_and_under_the_smallest_acl(tmp_path, postgres):
    redis = redis_servers.Server(tmp_path, f"user app on >hunter2 {SMALLEST_ACL}")
    assert SMALLEST_ACL in (Path(__file__).parents[3] / "docs/operations.md").read_text()
    old = "#!lua name=reflector_0123456789abcdef\nredis.register_function('old', function() end)"
    redis.redis.function_load(old)
    redis.redis.function_load(
        old.replace("reflector_0123456789abcdef", "reflector_tools").replace("old", "own")
    )
    urls = {
        "DATABASE_URL": f"{postgres.url}/secure?sslmode=verify-full&sslrootcert={postgres.folder}/ca.pem",
        "REDIS_URL": f"redis://app:hunter2@{redis.name}",
    }
    try:
        with Node(tmp_path, **urls) as node:
            node.apply(user(downside=1000), rates={"EUR": "1"})
            api = node.up("--only", "web", "worker", "beat", "poller", "fix").api()
            assert {row[1] for row in redis.redis.function_list()} == {
                "reflector_tools",
                functions.LIBRARY.name,
            }
            api.post("fills/", fill_body("100 EUR", "100 USD", trade_date=api.position()["business_date"]))
            assert (api.codes("buy", 900), api.codes("buy", 1)) == ([], ["DOWNSIDE"])
            node.wait_for_worker(api)
            eventually(lambda: api.request("GET", "/readyz").status_code == 200)
            assert "MB written" in node.run("backup", "backup.zip").stderr
            node.stop()
            assert "Traceback" not in node.said()
            node.run("restore", "backup.zip", "--overwrite")
            node.run("reconcile")
        assert redis.redis.acl_log() == []
        # Without TLS the embedded programs do it, on a server that is older than they are.
        with Node(tmp_path / "other", **urls | {"DATABASE_URL": f"{postgres.url}/plain"}) as other:
            other.run("restore", tmp_path / "backup.zip")
            other.run("backup", "backup.zip")
            other.run("restore", "backup.zip", "--overwrite")
            assert '"net":"100"' in other.run("positions", "trader", "--json").stdout
        urls["REDIS_URL"] = f"redis://app:hunter3@{redis.name}"
        assert "Redis does not accept the user name or password" in refusal(tmp_path, "positions", **urls)
    finally:
        redis.kill()


def test_dbshell_reaches_the_embedded_server_without_a_psql_of_the_systems(db, tmp_path):
    node = Node(tmp_path, REFLECTOR_HOME=os.environ["REFLECTOR_HOME"], PATH=str(tmp_path))
    assert node.run("dbshell", "--", "-Atc", "SELECT current_database()").stdout == "reflector\n"


def test_a_redis_that_hides_its_eviction_policy_gets_a_warning(db, monkeypatch, caplog):
    nodes.check()
    assert caplog.text == ""
    info = {name: value for name, value in client().info().items() if name != "maxmemory_policy"}
    monkeypatch.setattr(Redis, "info", lambda *_: info)
    nodes.check()
    assert "does not say its maxmemory-policy" in caplog.text


def test_a_forced_roll_without_a_date_says_why_nothing_happens(db):
    today, said = calendar.today(), io.StringIO()
    call_command("rollover", "--force", stderr=said)
    assert (calendar.today(), f"add --to {today + timedelta(1)}" in said.getvalue()) == (today, True)
