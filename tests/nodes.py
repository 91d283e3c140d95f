"""Real processes: `reflector up` and other commands in a home of their own."""

import fcntl
import http.client
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from urllib.parse import urlencode

import redis

from reflector_site.node.processes import PidFile, wait_for_exit
from tests.support import Trading

MANAGE = [sys.executable, str(Path(__file__).parents[1] / "manage.py")]


# Below the ports that the kernel gives to connections, one of which could take it before a server does.
_numbers = count(os.getpid() * 997)


def free_port():
    while True:
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", 10_000 + next(_numbers) % 20_000)) as listener,
        ):
            return listener.getsockname()[1]


def eventually(condition, seconds=120):
    """The first true value. A refused connection counts as false."""
    deadline, pause = time.monotonic() + seconds, 0.01
    while True:
        with suppress(OSError, http.client.HTTPException, redis.ConnectionError, redis.TimeoutError):
            if value := condition():
                return value
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
        pause = min(0.1, pause * 1.5)


class Reply:
    def __init__(self, response):
        self.status_code, self.headers, self.content = response.status, response.headers, response.read()

    def json(self):
        return json.loads(self.content)


class HttpApi(Trading):
    def __init__(self, port, token="", timeout=30):
        self.port, self.token, self.timeout = port, token, timeout

    def request(self, method, path, body=None):
        return self.send(method, path, body and json.dumps(body, default=str))

    def send(self, method, path, data):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=self.timeout)
        try:
            headers = {"Content-Type": "application/json"}
            if self.token:
                headers["Authorization"] = f"Bearer {self.token}"
            connection.request(method, path, data, headers)
            return Reply(connection.getresponse())
        finally:
            connection.close()

    def get(self, path, **query):
        return self.request("GET", f"/api/v1/{path}?{urlencode(query)}")

    def post(self, path, body=None):
        return self.request("POST", f"/api/v1/{path}", body)

    def patch(self, path, body):
        return self.request("PATCH", f"/api/v1/{path}", body)


def copy_migrated_database(home):
    """The tables with nothing in them, made once for all workers. A copy takes a fiftieth of the time."""
    shared = Path(os.environ.get("TEST_RUN_FOLDER") or os.environ["REFLECTOR_HOME"])
    with (shared / "template.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (template := shared / "template/postgres").exists():
            with Node(template.parent, is_first_run=True) as node:
                node.run("migrate")
            # No machine dies here, so the kernel keeps what a killed server has written.
            with (node.home / "postgres/postgresql.conf").open("a") as conf:
                conf.write("fsync = off\n")
            (node.home / "postgres").rename(template)
    subprocess.run(["cp", "-a", template, home], check=True)


class Node:
    """One REFLECTOR_HOME. As a context manager, it ends whatever it started.

    Its embedded database comes migrated, unless it `is_first_run`.
    """

    def __init__(self, folder, command=MANAGE, *, is_first_run=False, **environment):
        self.folder, self.command = Path(folder), command
        self._copies_database = not (is_first_run or environment.keys() & {"DATABASE_URL", "REFLECTOR_HOME"})
        self.folder.mkdir(parents=True, exist_ok=True)
        self.home, self.output = self.folder / "home", self.folder / "up.log"
        self.environment = {**os.environ, "REFLECTOR_HOME": str(self.home), **environment}
        self.port, self.process = free_port(), None

    def __enter__(self):
        if self._copies_database:
            self.home.mkdir(mode=0o700, exist_ok=True)
            copy_migrated_database(self.home)
        return self

    def __exit__(self, *_):
        self.stop()
        for pid_file in self.home.glob("*.pid"):
            if process := PidFile(pid_file).process():
                process.send_signal(signal.SIGINT)
                wait_for_exit(process, 20)

    def run(self, *arguments, status=0):
        command = [*self.command, *map(str, arguments)]
        done = subprocess.run(
            command,
            env=self.environment,
            capture_output=True,
            text=True,
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    def apply(self, *pools, **sections):
        path = self.folder / "settings.json"
        path.write_text(json.dumps({"format": 1, "pools": pools, **sections}))
        self.run("settings", "apply", path)

    def start(self, *arguments):
        with self.output.open("w") as output:
            self.process = subprocess.Popen(
                [*self.command, *arguments],
                env=self.environment,
                stdout=output,
                stderr=output,
                cwd=self.folder,
            )
        return self

    def up(self, *arguments):
        """Start, and wait for the greeting. Without arguments it spares the poller, which few tests need."""
        self.start("up", "--port", str(self.port), *(arguments or ("--only", "web", "worker", "beat")))
        eventually(lambda: "is running at" in self.said() or self.process.poll() is not None, 240)
        assert self.process.poll() is None, self.said()
        return self

    def stop(self, how=signal.SIGTERM):
        if self.process and self.process.poll() is None:
            self.process.send_signal(how)
            return self.process.wait(60)
        return None

    def said(self):
        return self.output.read_text()

    def password(self):
        return re.search(r"Password: (\S+)", self.said())[1]

    def api(self, name="test", role="risk"):
        return HttpApi(self.port, self.run("keys", "create", name, "--role", role).stdout.strip())

    def child(self, name):
        """web, worker, beat, postgres or valkey, as a psutil process; None if it does not run."""
        return PidFile(self.home / f"{name}.pid").process()

    def redis(self):
        sockets = self.child("postgres").cmdline()[4]
        return redis.Redis(unix_socket_path=f"{sockets}/redis.sock", protocol=2)

    def wait_for_worker(self, api):
        """Until two scheduled runs have copied a decision each."""
        for _ in range(2):
            api.order("buy", 1, user="nobody")
            eventually(lambda: b"reflector_stream_backlog 0.0" in api.request("GET", "/metrics").content)

    def wait_until_ready(self):
        eventually(lambda: HttpApi(self.port).request("GET", "/healthz").status_code == 200, 180)
