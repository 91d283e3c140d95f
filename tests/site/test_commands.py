"""The `reflector` command as a process: its results, its exit status, and what it leaves behind."""

import json

import pytest

from tests.nodes import Node

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with Node(tmp_path_factory.mktemp("commands")) as node:
        yield node


def test_the_sample_fills_give_the_known_position(node, samples):
    node.run("settings", "apply", samples / "fills/settings.json")
    load = ("rates", "load", samples / "ecb/eurofxref-hist.csv", "--date", "2017-01-24")
    assert "TRY" in node.run(*load, status=1).stderr
    node.run(*load, "--force", "--reason", "test")
    for _ in range(2):
        node.run("fills", "import", samples / "fills/nzd_eur.csv")
    held = json.loads(node.run("positions", "broker", "--as-of", "2017-01-24", "--json").stdout)
    assert {code: one["net"] for code, one in held["currencies"].items()} == {
        "NZD": "1912079.96",
        "EUR": "-1141000",
    }
    assert (held["measures"]["downside"], held["measures"]["upside"]) == ("1226346.80", "1383721.75")
    assert "Flat" in node.run("positions", "broker", "--as-of", "2017-01-30").stdout


def test_a_key_is_printed_alone_and_stored_hashed_and_the_servers_stop_afterwards(node):
    (token,) = node.run("keys", "create", "gateway-1", "--role", "gateway").stdout.split()
    assert node.child("postgres") is node.child("valkey") is None
    assert not [
        path for path in node.home.rglob("*") if path.is_file() and token.encode() in path.read_bytes()
    ]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("frobnicate", 2, "no command 'frobnicate'"),
        ("positions --as-of yesterday", 2, "not a date"),
        ("positions nobody", 1, "no pool named 'nobody'"),
        ("settings apply absent.json", 1, "absent.json: cannot be read"),
        ("keys create k --role viewer --pool nobody", 1, "nobody"),
    ],
)
def test_a_refusal_goes_to_stderr_with_its_status(node, arguments, status, cause):
    done = node.run(*arguments.split(), status=status)
    assert (done.stdout, cause in done.stderr) == ("", True)


def test_a_bad_variable_is_named(tmp_path):
    assert (
        "REFLECTOR_ROLL_ZONE" in Node(tmp_path, REFLECTOR_ROLL_ZONE="Mars").run("positions", status=1).stderr
    )
