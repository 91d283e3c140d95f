"""Connections to an outside Postgres, whose primary may be replaced at any time."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Self

import psycopg
from psycopg.errors import UndefinedTable, _WaitTimeout

from common.postgres import timeouts

Host = tuple[str, str]

# How long a reply is awaited before the other hosts are asked whether one of them has taken over.
_LOOK_AROUND_SECONDS = 2
# Far more events than a standby can lag by.
_SKIPPED_NUMBERS = 10_000_000

# A server that has taken over, or has restarted, may lack events that the runtime has applied. Were their
# numbers given again, the runtime would take new fills for those. The row's lock lets one session do it.
_SKIP_NUMBERS = f"""
    SET LOCAL synchronous_commit = local;
    WITH new AS (
        UPDATE common_server SET started_at = pg_postmaster_start_time()
        WHERE started_at <> pg_postmaster_start_time() RETURNING 1)
    SELECT setval('common_event_number', last_value + {_SKIPPED_NUMBERS}) FROM common_event_number, new
"""


def hosts_of(options: dict[str, Any]) -> list[Host]:
    hosts, ports = (str(options.get(name) or "").split(",") for name in ("host", "port"))
    return list(zip(hosts, ports * len(hosts) if len(ports) == 1 else ports, strict=True))


def roles(options: dict[str, Any]) -> dict[Host, str]:
    """Of each host: "primary", "standby", or "" if it does not answer."""
    hosts = hosts_of(options)
    with ThreadPoolExecutor(len(hosts)) as threads:
        return dict(zip(hosts, threads.map(lambda host: _role(options, host), hosts), strict=True))


class Connection(timeouts.Connection):
    _options: dict[str, Any] = {}
    # Tried first, or every new connection would wait for a frozen host that is listed before it.
    _latest: Host | None = None

    @classmethod
    def connect(cls, conninfo: str = "", **options: Any) -> Self:
        hosts = sorted(hosts_of(options), key=lambda host: host != Connection._latest)
        new = super().connect(conninfo, **options | (_at(*hosts) if hosts[1:] else {}))
        new._options, Connection._latest = options, new._host()
        with suppress(UndefinedTable):  # Before the migration, which fills it.
            new.execute(_SKIP_NUMBERS)
        return new

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        result = super().wait(gen, interval, timeout)
        if _is_read_only(self):
            self.pgconn.finish()
            raise psycopg.OperationalError("the server takes no writes, so it is not the primary")
        return result

    def wait_up_to(self, seconds: float, attempt: Callable[[float], Any]) -> Any:
        """A primary that is frozen or cut off says nothing, and long work would wait an hour for it."""
        deadline = time.monotonic() + seconds
        while deadline - time.monotonic() > _LOOK_AROUND_SECONDS:
            with suppress(_WaitTimeout):
                return attempt(_LOOK_AROUND_SECONDS)
            hosts = hosts_of(self._options)
            for host in hosts if hosts[1:] else ():
                if host != self._host() and _role(self._options, host) == "primary":
                    Connection._latest = host
                    raise _WaitTimeout
        return attempt(max(deadline - time.monotonic(), 0.01))

    def _host(self) -> Host:
        return self.info.host, str(self.info.port)


def _role(options: dict[str, Any], host: Host) -> str:
    try:
        with psycopg.connect(**options | _at(host) | {"target_session_attrs": "any"}) as session:
            return "standby" if _is_read_only(session) else "primary"
    except psycopg.Error:
        return ""


def _is_read_only(session: psycopg.Connection) -> bool:
    """The server reports both as they change."""
    status = session.pgconn.parameter_status
    return b"on" in (status(b"in_hot_standby"), status(b"default_transaction_read_only"))


def _at(*hosts: Host) -> dict[str, str]:
    return {"host": ",".join(host for host, _ in hosts), "port": ",".join(port for _, port in hosts)}
