import os
import pty
import select
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import pytest

pytestmark = pytest.mark.slow

MANAGE = [str(Path(__file__).parents[2] / "manage.py"), "best-rate"]
PRICE = b"2017-11-01T09:42:23Z X A B 2 0.4\n"
ASK = b"EXCHANGE_RATE_REQUEST X A X B\n"
ANSWER = b"BEST_RATES_BEGIN X A X B 2\nX, A\nX, B\nBEST_RATES_END\n"


def run(data, *arguments, python=()):
    return subprocess.run([sys.executable, *python, *MANAGE, *arguments], input=data, capture_output=True)


@pytest.mark.parametrize("terminal", [False, True])
def test_each_request_is_answered_while_the_input_is_still_open(terminal):
    ours, theirs = pty.openpty() if terminal else os.pipe()[::-1]
    with subprocess.Popen([sys.executable, *MANAGE], stdin=theirs, stdout=PIPE) as process:
        os.close(theirs)
        try:
            for lines in PRICE + ASK, ASK:
                os.write(ours, lines)
                assert select.select([process.stdout], [], [], 30)[0]
                assert process.stdout.read1() == ANSWER
        finally:
            os.close(ours)


def test_a_closed_pipe_ends_it_quietly():
    with subprocess.Popen([sys.executable, *MANAGE], stdin=PIPE, stdout=PIPE, stderr=PIPE) as process:
        process.stdout.close()
        process.stdin.write(PRICE + ASK)
        process.stdin.flush()
        assert (process.wait(30), process.stderr.read()) == (0, b"")


def test_causes_go_to_stderr_only_when_asked_for():
    data = PRICE + b"2017-11-01T09:42:24Z X A B 10 0.1\n" + ASK
    quiet, verbose = run(data), run(data, "--verbose")
    assert (quiet.returncode, quiet.stdout, quiet.stderr) == (0, ANSWER, b"")
    assert (verbose.stdout, verbose.stderr) == (ANSWER, b"line 2: forward x backward must be below 1\n")


def test_a_name_that_is_not_utf8_is_echoed_as_it_came():
    assert run((PRICE + ASK).replace(b" X ", b" \xd6 ")).stdout.splitlines()[1] == b"\xd6, A"


def test_it_loads_no_framework_and_no_client():
    result = run(PRICE + ASK, python=["-X", "importtime"])
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.decode().splitlines()}
    assert result.stdout == ANSWER
    assert loaded & {"numpy", "django", "redis", "psycopg", "celery"} == {"numpy"}
