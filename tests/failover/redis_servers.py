"""Debian's redis-server on loopback, behind Sentinels or as a cluster, and what can befall it."""

import shutil
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest
import redis
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.retry import Retry

from tests.faults.proxy import Proxy
from tests.nodes import eventually, free_port

PASSWORD = "p@ss/word"
LOGIN = ":p%40ss%2Fword@"
NODE_TIMEOUT_MS = 2000
# Replicas and Sentinels log in as this user, so that they can be shut out while clients are not.
PEER = "peer"


class Server:
    def __init__(self, folder, *lines, tls=None, is_sentinel=False):
        if not shutil.which("redis-server"):
            pytest.skip("Debian's redis-server is not installed")
        self.port, self.is_sentinel = free_port(), is_sentinel
        self.name, self.folder = f"127.0.0.1:{self.port}", folder / str(self.port)
        self.folder.mkdir(parents=True)
        own = [
            *(f"requirepass {PASSWORD}", f"user {PEER} on >{PASSWORD} ~* &* +@all"),
            *(f"masteruser {PEER}", f"masterauth {PASSWORD}", "repl-diskless-sync-delay 0"),
            *("appendonly yes", "appendfsync no", 'save ""'),
        ]
        listening = tls.lines(self.port) if tls else [f"port {self.port}"]
        every = ["bind 127.0.0.1", "logfile log", *listening, *([] if is_sentinel else own), *lines]
        (self.folder / "conf").write_text("\n".join(every))
        self.redis = redis.Redis(
            *("127.0.0.1", self.port),
            **{"password": None if is_sentinel else PASSWORD, "protocol": 2, "decode_responses": True},
            **{"socket_timeout": 5, "retry": Retry(NoBackoff(), 1)},
            **({"ssl": True, "ssl_ca_certs": tls.authority} if tls else {}),
        )
        self.ask = self.redis.execute_command
        self.start()

    def start(self):
        command = ["redis-server", "./conf", *["--sentinel"] * self.is_sentinel]
        self.process = psutil.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL)
        eventually(self.redis.ping)

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.process.wait()

    def state(self):
        """INFO replication; empty if it does not answer at once."""
        with suppress(psutil.NoSuchProcess, redis.RedisError):
            if self.process.status() != psutil.STATUS_STOPPED:
                return self.redis.info("replication")
        return {}

    def follows(self, primary):
        state = self.state()
        return (state.get("master_port"), state.get("master_link_status")) == (primary.port, "up")

    @contextmanager
    def without_peers(self):
        self.ask("ACL", "SETUSER", PEER, "off")
        self.ask("CLIENT", "KILL", "USER", PEER)
        try:
            yield
        finally:
            with suppress(redis.ConnectionError):
                self.ask("ACL", "SETUSER", PEER, "on")


class Tls:
    def __init__(self, folder):
        import trustme

        signer, self.authority, self.own = trustme.CA(), str(folder / "ca.pem"), str(folder / "own.pem")
        signer.cert_pem.write_to_path(self.authority)
        signer.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(self.own)

    def lines(self, port):
        files = f"tls-cert-file {self.own}", f"tls-key-file {self.own}", f"tls-ca-cert-file {self.authority}"
        return ["port 0", f"tls-port {port}", *files, "tls-auth-clients no", "tls-replication yes"]


class _Servers(ExitStack):
    def __init__(self, folder, tls=None):
        super().__init__()
        self.folder, self.tls, self.scheme = folder, tls, "rediss" if tls else "redis"

    def add(self, *lines, **options):
        server = Server(self.folder, *lines, tls=self.tls, **options)
        self.callback(server.kill)
        return server


class Sentinels(_Servers):
    """A primary, a replica and three Sentinels."""

    def start(self):
        first = self.add()
        self.servers = [first, self.add(f"replicaof 127.0.0.1 {first.port}")]
        eventually(lambda: self.servers[1].follows(first))
        watching = [
            f"sentinel monitor main 127.0.0.1 {first.port} 2",
            *(f"sentinel auth-user main {PEER}", f"sentinel auth-pass main {PASSWORD}"),
            f"sentinel down-after-milliseconds main {NODE_TIMEOUT_MS}",
            "sentinel failover-timeout main 3000",
        ]
        self.sentinels = [self.add(*watching, is_sentinel=True) for _ in range(3)]
        for sentinel in self.sentinels:
            # So that they soon see a replica come back. During a failover they ask this often anyway.
            sentinel.ask("SENTINEL", "DEBUG", "INFO-PERIOD", 1000)
            # One that has stood still for 2 s would do nothing for 30, by when a cut-off replica is unfit.
            sentinel.ask("SENTINEL", "DEBUG", "TILT-PERIOD", 1000)
        self.url = f"{self.scheme}+sentinel://{LOGIN}{','.join(one.name for one in self.sentinels)}/main/1"
        return self

    def primary_of(self, key=""):
        port = int(self.sentinels[0].ask("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")[1])
        return next(server for server in self.servers if server.port == port)

    def replica_of(self, primary):
        return next(server for server in self.servers if server is not primary)

    def make_whole(self):
        """The Sentinels would demote an old primary too, some ten seconds later."""
        eventually(lambda: len({one.redis.sentinel_master("main")["port"] for one in self.sentinels}) == 1)
        primary = self.primary_of()
        if primary.state().get("role") == "master":
            self.replica_of(primary).ask("REPLICAOF", "127.0.0.1", primary.port)
        eventually(self.is_whole)

    def is_whole(self):
        primary = self.primary_of()
        for sentinel in self.sentinels:
            main, replicas = sentinel.redis.sentinel_master("main"), sentinel.redis.sentinel_slaves("main")
            seen = (main["port"], main["flags"], main["num-other-sentinels"])
            links = [(one["flags"], one.get("master-link-status")) for one in replicas]
            is_tilted = sentinel.redis.info("sentinel")["sentinel_tilt"]
            if is_tilted or (seen, links) != ((primary.port, "master", 2), [("slave", "ok")]):
                return False
        return self.replica_of(primary).follows(primary)

    def fail_over(self, primary):
        """The old primary is not told, and goes on for several seconds."""

        def ask():
            with suppress(redis.ResponseError):
                return self.sentinels[0].ask("SENTINEL", "FAILOVER", "main")

        eventually(ask)

    def cut_off(self, primary):
        return primary.without_peers()


class Cluster(_Servers):
    def start(self, shards=3, *, with_replicas=True):
        self.servers, self.ids, self.isolated = [], {}, b"nobody"
        primaries = [self.add_node() for _ in range(shards)]
        for place, server in enumerate(primaries):
            first, after = (16384 * number // shards for number in (place, place + 1))
            server.ask("CLUSTER", "ADDSLOTSRANGE", first, after - 1)
            server.ask("CLUSTER", "SET-CONFIG-EPOCH", place + 1)
        replicas = [self.add_node() for _ in primaries] if with_replicas else []
        self.introduce()
        for primary, replica in zip(primaries, replicas, strict=False):
            replica.ask("CLUSTER", "REPLICATE", self.ids[primary])
        self.url = f"{self.scheme}+cluster://{LOGIN}{','.join(one.name for one in primaries[:3])}"
        eventually(self.is_whole)
        return self

    def add_node(self):
        bus, own = free_port(), []

        def lets_pass(data):
            """Each message on the bus names its sender."""
            return self.isolated not in (data[40:80], *own)

        proxy = Proxy(bus, lets_pass)
        self.callback(proxy.close)
        server = self.add(
            *(
                "cluster-enabled yes",
                f"cluster-node-timeout {NODE_TIMEOUT_MS}",
                "cluster-require-full-coverage no",
            ),
            *(
                f"cluster-port {bus}",
                f"cluster-announce-bus-port {proxy.port}",
                "cluster-replica-validity-factor 0",
            ),
            *["tls-cluster yes"] * bool(self.tls),
        )
        self.ids[server], server.bus_port = server.ask("CLUSTER", "MYID"), proxy.port
        own.append(self.ids[server].encode())
        self.servers.append(server)
        return server

    def introduce(self):
        for place, server in enumerate(self.servers):
            for other in self.servers[:place]:
                server.ask("CLUSTER", "MEET", "127.0.0.1", other.port, other.bus_port)
        ids = set(self.ids.values())
        eventually(lambda: all({row[0] for row in _listed(server)} == ids for server in self.servers))

    def primary_of(self, key):
        return self.owner_of(key_slot(key.encode()))

    def owner_of(self, slot):
        asked = next(one for one in self.servers if one.state() and self.ids[one].encode() != self.isolated)
        port = next(row[2][1] for row in asked.ask("CLUSTER", "SLOTS") if row[0] <= slot <= row[1])
        return next(server for server in self.servers if server.port == port)

    def primaries(self):
        return [server for server in self.servers if server.state().get("role") == "master"]

    def replica_of(self, primary):
        return next(server for server in self.servers if server.state().get("master_port") == primary.port)

    def make_whole(self):
        eventually(self.is_whole)

    def is_whole(self):
        views = [
            sorted((row[0], row[2].removeprefix("myself,"), row[3], *row[8:]) for row in _listed(server))
            for server in self.servers
        ]
        by_id = {node: server for server, node in self.ids.items()}
        return (
            all(view == views[0] for view in views)
            and all(
                (flags == "master" and slots) or (flags == "slave" and by_id[node].follows(by_id[primary]))
                for node, flags, primary, *slots in views[0]
            )
            and all("cluster_state:ok" in server.ask("CLUSTER", "INFO") for server in self.servers)
        )

    def fail_over(self, primary):
        """Without the old primary's consent, so that it does not first hand over its last writes."""
        self.replica_of(primary).ask("CLUSTER", "FAILOVER", "FORCE")

    @contextmanager
    def cut_off(self, primary):
        self.isolated = self.ids[primary].encode()
        try:
            with primary.without_peers():
                yield
        finally:
            self.isolated = b"nobody"

    @contextmanager
    def moving(self, key, target, keys_first=1):
        """As `redis-cli --cluster reshard` does, with a halt after the first so many keys of the slot."""
        slot, source = key_slot(key.encode()), self.primary_of(key)

        def move(most):
            if keys := source.ask("CLUSTER", "GETKEYSINSLOT", slot, most):
                source.ask("MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "AUTH", PASSWORD, "KEYS", *keys)
            return keys

        target.ask("CLUSTER", "SETSLOT", slot, "IMPORTING", self.ids[source])
        source.ask("CLUSTER", "SETSLOT", slot, "MIGRATING", self.ids[target])
        move(keys_first)
        try:
            yield
        finally:
            while move(10):
                pass
            for server in dict.fromkeys([target, source, *self.primaries()]):
                server.ask("CLUSTER", "SETSLOT", slot, "NODE", self.ids[target])


def _listed(server):
    return [line.split() for line in server.ask("CLUSTER", "NODES").splitlines()]
