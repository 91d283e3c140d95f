"""A whole node, a second web node that reaches Redis through a proxy, and all that can go wrong with them."""

import shutil
import time
from contextlib import ExitStack
from functools import partial
from urllib.parse import quote

import psutil
import redis

from tests.faults.proxy import Proxy
from tests.nodes import Node, eventually
from tests.pauses import frozen


class Installation(ExitStack):
    overlaps, pause_seconds, seconds_down = True, 0.02, ()

    def __init__(self, folder, chance, is_short):
        super().__init__()
        self.folder, self.chance, self.is_short = folder, chance, is_short

    def start(self):
        self.node = self.enter_context(Node(self.folder / "first", REFLECTOR_RECONCILE_SECONDS="2"))
        return self

    def up(self):
        sockets = self.node.up("--only", "web", "worker", "beat", "fix").child("postgres").cmdline()[4]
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
        }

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
        data, copy = self.node.home / "valkey", self.folder / "copy"
        eventually(lambda: self.tell_redis("PING"))
        with frozen(self.node.child("valkey")):
            shutil.copytree(data, copy)
        time.sleep(0.5)
        with frozen(psutil.Process(self.node.process.pid), with_children=False):
            self.kill(self.node, "valkey")
            shutil.rmtree(data)
            copy.rename(data)
