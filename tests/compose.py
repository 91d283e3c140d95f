"""docker-compose.yml, run as plain processes on Debian's PostgreSQL and redis-server."""

import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.nodes import MANAGE, Node, eventually, free_port

FILE = Path(__file__).parents[1] / "docker-compose.yml"
POSTGRES = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=Path("/none/initdb")).parent


class Compose(ExitStack):
    def __init__(self, folder):
        super().__init__()
        if not (POSTGRES.exists() and shutil.which("redis-server")):
            pytest.skip("Debian's postgresql and redis-server are not installed")
        text, self.folder = FILE.read_text(), folder
        self.secrets = {name: secrets.token_hex(32) for name in re.findall(r"\$\{(\w+):\?", text)}
        self.ports = {port: str(free_port()) for port in ("5432", "6379", "8000")}
        text = re.sub(
            r"@(postgres|redis):|0\.0\.0\.0", lambda m: "@127.0.0.1:" if m[1] else "127.0.0.1", text
        )
        text = re.sub("|".join(self.ports), lambda match: self.ports[match[0]], text)
        text = re.sub(r"\$\{(\w+):[?-]([^}]*)\}", lambda match: self.secrets.get(match[1], match[2]), text)
        self.services, self.nodes = yaml.safe_load(text)["services"], {}

    def up(self):
        self._start_postgres()
        self.start_redis()
        for name in ("postgres", "redis"):
            eventually(lambda name=name: self.is_healthy(name))
        self._node("migrate", "migrate").run(*self.services["migrate"]["command"][1:])
        for name in self.services.keys() - {"postgres", "redis", "migrate"}:
            self.start(name)
        return self

    def start(self, service, name=None, **environment):
        """With a name, one more of that service, with a home and a port of its own."""
        node, command = self._node(service, name or service), self.services[service]["command"][1:]
        node.environment |= environment
        if name:
            command = [str(node.port) if word == self.ports["8000"] else word for word in command]
        elif service == "web":
            node.port = int(self.ports["8000"])
        return node.start(*command)

    def start_redis(self):
        command = [*self.services["redis"]["command"], "--bind", "127.0.0.1"]
        self.redis = self._spawn(command, cwd=self.folder)

    def is_healthy(self, name):
        _, program, *arguments = self.services[name]["healthcheck"]["test"]
        known = {"reflector": MANAGE, "python": [sys.executable], "pg_isready": [POSTGRES / "pg_isready"]}
        own = (
            self.nodes[name].environment
            if name in self.nodes
            else os.environ | self.services[name]["environment"]
        )
        command = [*known.get(program, [program]), *arguments]
        return subprocess.run(command, env=own | {"no_proxy": "*"}, capture_output=True).returncode == 0

    def _node(self, service, name):
        environment = {key: str(value) for key, value in self.services[service]["environment"].items()}
        self.nodes[name] = self.enter_context(Node(self.folder / name, **environment))
        return self.nodes[name]

    def _start_postgres(self):
        """What the image's entry point does."""
        data, given = Path(tempfile.mkdtemp()), self.services["postgres"]["environment"]
        self.callback(shutil.rmtree, data)
        options = {"cwd": data}
        if os.geteuid() == 0:
            shutil.chown(data, "nobody")
            options["user"] = "nobody"
        (data / "password").write_text(given["POSTGRES_PASSWORD"])
        name = given["POSTGRES_USER"]
        create = [
            "-D",
            "data",
            "-U",
            name,
            "--pwfile=password",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--no-sync",
        ]
        server = [POSTGRES / "postgres", "-D", "data"]
        subprocess.run([POSTGRES / "initdb", *create], check=True, capture_output=True, **options)
        first = {"input": f"CREATE DATABASE {name}\n", "text": True, "check": True, "capture_output": True}
        subprocess.run([server[0], "--single", *server[1:], "postgres"], **first, **options)
        self._spawn([*server, "-h", "127.0.0.1", "-p", self.ports["5432"], "-k", ""], **options)

    def _spawn(self, command, **options):
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)
        self.callback(process.wait, 30)
        self.callback(process.send_signal, signal.SIGINT)
        return process
