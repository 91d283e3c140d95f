"""A whole node, a second web node that reaches Redis through a proxy, and all that can go wrong with them."""

import shutil
import time
import warnings
from contextlib import ExitStack, suppress
from functools import partial
from urllib.parse import quote

import psutil
import redis

from tests.disks import NO_SMALL_DISK, filled, small_disk
from tests.faults.proxy import Proxy
from tests.nodes import Node, eventually
from tests.pauses import frozen
from tests.support import REFUSALS

_DISK_MB = {"home": 200, "valkey": 200, "postgres": 600, "second home": 20}
_PROCESSES = ("--only", "web", "worker", "beat", "fix")
# What a fault touches if no other may overlap it.
EVERYTHING = "everything"


class Installation(ExitStack):
    overlaps, pause_seconds, seconds_down, earlier_logs = True, 0.02, (), ""

    def __init__(self, folder, chance, is_short):
        super().__init__()
        self.folder, self.chance, self.is_short = folder, chance, is_short

    def start(self):
        first = self.folder / "first/home"
        places = {"home": first, "valkey": first / "valkey", "postgres": first / "postgres"}
        places["second home"] = self.folder / "second/home"
        self.disks = {
            name: at for name, at in places.items() if self.enter_context(small_disk(at, _DISK_MB[name]))
        }
        if not self.disks:
            warnings.warn(f"The full disks are skipped: {NO_SMALL_DISK}", stacklevel=1)
        self.node = self.enter_context(Node(self.folder / "first", REFLECTOR_RECONCILE_SECONDS="2"))
        return self

    def up(self):
        sockets = self.node.up(*_PROCESSES).child("postgres").cmdline()[4]
        self.proxy = Proxy(f"{sockets}/redis.sock")
        self.callback(self.proxy.close)
        shared = {
            "DATABASE_URL": f"postgres://reflector@/reflector?host={quote(sockets)}",
            "REDIS_URL": f"redis://127.0.0.1:{self.proxy.port}",
            "REFLECTOR_TRUST_REDIS_RESTART": "1",
        }
        self.second = self.enter_context(Node(self.folder / "second", **shared)).up("--only", "web")

    def faults(self):
        """Name -> what it touches, and the fault."""
        parts = {name: (self.node, name) for name in ("web", "worker", "beat", "fix", "valkey", "postgres")}
        parts["second web"] = (self.second, "web")
        return {
            **{f"kill {name}": (name, partial(self.kill, *part)) for name, part in parts.items()},
            **{f"pause {name}": (name, partial(self.pause, *part)) for name, part in parts.items()},
            "FLUSHALL": ("valkey", lambda: eventually(lambda: self.tell_redis("FLUSHALL"))),
            "FUNCTION FLUSH": ("valkey", lambda: eventually(lambda: self.tell_redis("FUNCTION", "FLUSH"))),
            "older Redis": ("valkey", self.restore_older_redis),
            "cut": ("line", partial(self.cut, delivers_late=False)),
            "cut, delivered late": ("line", partial(self.cut, delivers_late=True)),
            **{f"full disk under {name}": (name, partial(self.fill_disk, name)) for name in self.disks},
            **{
                f"Redis refuses: {setting}": ("valkey", partial(self.refuse, setting)) for setting in REFUSALS
            },
            "restore": (EVERYTHING, self.restore_older_backup),
        }

    def outlast_health(self):
        """In a long run, for longer than /healthz may take to notice."""
        time.sleep(3 if self.is_short else self.chance.uniform(6.5, 8))

    def fill_disk(self, name):
        """In a long run, half end with a kill of the server whose writes have failed."""
        with filled(self.disks[name]):
            self.outlast_health()
            if name in ("valkey", "postgres") and (self.is_short or self.chance.random() < 0.5):
                with suppress(AttributeError, psutil.NoSuchProcess):  # Postgres may have ended by itself.
                    self.node.child(name).kill()
                time.sleep(0.5)

    def refuse(self, setting):
        eventually(lambda: self.tell_redis("CONFIG", "SET", setting, 1))
        self.outlast_health()
        eventually(lambda: self.tell_redis("CONFIG", "SET", setting, 0))

    def restore_older_backup(self):
        """By the steps that the command prints. `desk` is set by the test."""
        backup = self.folder / "backup.zip"
        with self.desk.without_changes():
            self.desk.trade()
            self.node.run("backup", backup)
            self.desk.trade()
            for node in (self.second, self.node):
                node.stop()
                self.earlier_logs += node.said()
            self.node.run("restore", backup, "--overwrite")
            self.node.up(*_PROCESSES)
            self.second.up("--only", "web")
            self.desk.send_fills_again()
            self.node.run("restore", "--confirm", "--reason", "fault test")
        backup.unlink()

    def last(self):
        """Every fourth outlasts a lease and a time-out, and so does each in a short run."""
        is_long = self.is_short or self.chance.random() < 0.25
        time.sleep(
            self.chance.uniform(3.2, 3.6 if self.is_short else 6) if is_long else self.chance.uniform(0.05, 1)
        )

    def kill(self, node, name):
        process = eventually(lambda: node.child(name))
        # A web server's work is done by its children. Postgres' backends end with their parent.
        for one in (*(process.children() if name == "web" else ()), process):
            one.kill()
        eventually(lambda: node.child(name) != process)

    def pause(self, node, name):
        with frozen(eventually(lambda: node.child(name))):
            self.last()

    def cut(self, delivers_late):
        with self.proxy.cut(delivers_late=delivers_late):
            self.last()

    def tell_redis(self, *command):
        try:
            return redis.Redis(unix_socket_path=self.proxy.target, protocol=2).execute_command(*command)
        except redis.ConnectionError:
            return False

    def restore_older_redis(self):
        data, copy = self.node.home / "valkey/appendonlydir", self.folder / "copy"
        eventually(lambda: self.tell_redis("INFO"))
        with frozen(self.node.child("valkey")):
            shutil.copytree(data, copy)
        time.sleep(0.5)
        with frozen(psutil.Process(self.node.process.pid), with_children=False):
            self.kill(self.node, "valkey")
            shutil.rmtree(data)
            shutil.move(copy, data)
