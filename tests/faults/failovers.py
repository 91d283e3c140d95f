"""Two nodes on servers that have standbys, and each way in which a primary is replaced."""

import time
from contextlib import ExitStack
from urllib.parse import quote

from positions.runtime.formats import layout
from tests.failover import postgres_servers, redis_servers
from tests.nodes import Node, eventually
from tests.pauses import frozen


class _Installation(ExitStack):
    """One fault at a time, and the next only once there is a standby again: two at once can lose all."""

    overlaps, pause_seconds, earlier_logs = False, 0.1, ""

    def __init__(self, folder, chance, is_short):
        super().__init__()
        self.folder, self.chance, self.is_short = folder, chance, is_short
        # Set by the test: waits until every tree decides on every node.
        self.wait_for_decisions, self.seconds_down = None, []

    def start(self, **environment):
        self.environment = environment
        self.node = self.enter_context(
            Node(self.folder / "first", REFLECTOR_RECONCILE_SECONDS="7", **environment)
        )
        return self

    def up(self):
        self.node.up("--only", "web", "worker", "beat", "fix")
        if postgres := self.node.child("postgres"):
            sockets = quote(postgres.cmdline()[4])
            self.environment["DATABASE_URL"] = f"postgres://reflector@/reflector?host={sockets}"
        self.second = self.enter_context(Node(self.folder / "second", **self.environment)).up("--only", "web")

    def is_brief(self):
        """In a long run, a third of the pauses and cuts end before anything takes over."""
        if is_brief := not self.is_short and self.chance.random() < 1 / 3:
            time.sleep(self.chance.uniform(0.05, 1.5))
        return is_brief

    def note_time_down(self, since):
        self.wait_for_decisions()
        self.seconds_down.append(time.monotonic() - since)


class _OnRedis(_Installation):
    def faults(self):
        kinds = {"kill": self.kill, "pause": self.pause, "cut off": self.cut_off, "fail over": self.fail_over}
        return {name: ("redis", lambda fault=fault: self.befall(fault)) for name, fault in kinds.items()}

    def befall(self, fault):
        # The directory, or the root of one of the three trees.
        key = layout.head_key(self.chance.choice([0, 1, 4, 5]))
        self.servers.make_whole()
        fault(key, self.servers.primary_of(key))

    def wait_for_successor(self, key, old):
        eventually(lambda: self.servers.primary_of(key) is not old)

    def kill(self, key, primary):
        since = time.monotonic()
        primary.kill()
        self.wait_for_successor(key, primary)
        self.note_time_down(since)
        primary.start()

    def pause(self, key, primary):
        with frozen(primary.process):
            self.outlast(key, primary)

    def cut_off(self, key, primary):
        """From its replica and from those who watch it. The nodes still reach it."""
        with self.servers.cut_off(primary):
            self.outlast(key, primary)

    def outlast(self, key, primary):
        if not self.is_brief():
            self.wait_for_successor(key, primary)
            time.sleep(self.chance.uniform(0, 4))

    def fail_over(self, key, primary):
        self.servers.fail_over(primary)
        self.wait_for_successor(key, primary)
        time.sleep(self.chance.uniform(0, 4))


class OnSentinels(_OnRedis):
    def start(self):
        self.servers = self.enter_context(redis_servers.Sentinels(self.folder / "redis")).start()
        return super().start(REDIS_URL=self.servers.url)


class OnCluster(_OnRedis):
    def start(self):
        self.servers = self.enter_context(redis_servers.Cluster(self.folder / "redis")).start()
        broker = self.servers.add()
        return super().start(
            REDIS_URL=self.servers.url, REFLECTOR_BROKER_URL=f"redis://{redis_servers.LOGIN}{broker.name}"
        )

    def faults(self):
        return super().faults() | {"reshard": ("redis", lambda: self.befall(self.reshard))}

    def reshard(self, key, primary):
        target = self.chance.choice([one for one in self.servers.primaries() if one is not primary])
        with self.servers.moving(key, target, self.chance.randint(0, 4)):
            time.sleep(self.chance.choice([0, 0.1, 2]))


class OnStandby(_Installation):
    def start(self):
        self.pair = self.enter_context(postgres_servers.Pair()).start(is_synchronous=True)
        redis = redis_servers.Server(self.folder / "redis")
        self.callback(redis.kill)
        return super().start(
            DATABASE_URL=self.pair.url, REDIS_URL=f"redis://{redis_servers.LOGIN}{redis.name}"
        )

    def faults(self):
        kinds = {"kill": self.kill, "pause": self.pause, "cut off": self.cut_off, "fail over": self.fail_over}
        return {name: ("postgres", fault) for name, fault in kinds.items()}

    def kill(self):
        since = time.monotonic()
        self.pair.primary.kill()
        self.take_over()
        self.note_time_down(since)

    def pause(self):
        with frozen(self.pair.primary.process):
            self.outlast()

    def cut_off(self):
        with self.pair.primary.proxy.cut(delivers_late=self.chance.random() < 0.5):
            self.outlast()

    def outlast(self):
        """The old primary is left to hang for a while after the other has taken over."""
        if not self.is_brief():
            time.sleep(2)
            self.pair.promote()
            time.sleep(self.chance.uniform(0, 4))
            self.pair.renew_standby()

    def fail_over(self):
        self.pair.primary.shut_down()
        self.take_over()

    def take_over(self):
        self.pair.promote()
        self.pair.renew_standby()
