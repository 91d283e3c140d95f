"""Debian's PostgreSQL on loopback: a primary and a standby, and what a failover manager does to them."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import psycopg
import pytest

from tests.compose import POSTGRES
from tests.faults.proxy import Proxy
from tests.nodes import eventually, free_port


class Server:
    """Clients reach it through `proxy`, and its standby directly."""

    def __init__(self, folder, name, as_user):
        self.data, self.as_user, self.port = folder / name, as_user, free_port()
        self.proxy, self.process = Proxy(self.port), None
        self.name = f"127.0.0.1:{self.proxy.port}"

    def run(self, program, *arguments):
        subprocess.run(
            [POSTGRES / program, *map(str, arguments)], check=True, capture_output=True, **self.as_user
        )

    def start(self):
        command = [POSTGRES / "postgres", "-D", self.data, "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        self.process = psutil.Popen(command, stderr=subprocess.DEVNULL, **self.as_user)
        eventually(lambda: self.ask("SELECT 1"))

    def ask(self, sql):
        """None if it does not answer."""
        url = f"postgres://reflector@127.0.0.1:{self.port}/postgres?connect_timeout=2"
        with suppress(psycopg.OperationalError), psycopg.connect(url, autocommit=True) as session:
            cursor = session.execute(sql)
            return cursor.fetchall() if cursor.description else []
        return None

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            self.process.suspend()
            every = [*self.process.children(), self.process]
            for one in every:
                with suppress(psutil.NoSuchProcess):
                    one.kill()
        self.process.wait()

    def shut_down(self):
        self.process.send_signal(signal.SIGINT)
        self.process.wait(30)


class Pair(ExitStack):
    def start(self, *, is_synchronous):
        if not POSTGRES.exists():
            pytest.skip("Debian's postgresql is not installed")
        folder = Path(tempfile.mkdtemp())
        self.callback(shutil.rmtree, folder, ignore_errors=True)
        as_user = {"cwd": folder}
        if os.geteuid() == 0:
            shutil.chown(folder, "nobody")
            as_user["user"] = "nobody"
        self.primary, self.standby = (Server(folder, name, as_user) for name in ("one", "two"))
        self.primary.run("initdb", "-D", self.primary.data, "-U", "reflector", "-E", "UTF8", "--no-sync")
        with (self.primary.data / "postgresql.conf").open("a") as conf:
            # No machine dies here, so the kernel keeps what a killed server has written.
            conf.write("fsync = off\nshared_buffers = 32MB\ndynamic_shared_memory_type = mmap\n")
            conf.write("synchronous_standby_names = '*'\n" * is_synchronous)
        self.primary.start()
        self.renew_standby()
        for server in (self.primary, self.standby):
            self.callback(server.proxy.close)
            self.callback(server.kill)
        # The standby comes first, so that it has to be passed over.
        hosts = f"{self.standby.name},{self.primary.name}"
        self.url = f"postgres://reflector@{hosts}/postgres?target_session_attrs=read-write"
        return self

    def promote(self):
        assert self.standby.ask("SELECT pg_promote()") == [(True,)]
        self.primary, self.standby = self.standby, self.primary

    def renew_standby(self):
        if self.standby.process:
            self.standby.kill()
        shutil.rmtree(self.standby.data, ignore_errors=True)
        source = "-h", "127.0.0.1", "-p", self.primary.port, "-U", "reflector"
        self.standby.run("pg_basebackup", *source, "-D", self.standby.data, "-R", "-c", "fast", "--no-sync")
        self.standby.start()
        eventually(lambda: self.primary.ask("SELECT 1 FROM pg_stat_replication WHERE state = 'streaming'"))
