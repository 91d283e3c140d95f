"""DATABASE_URL as Django's settings. No error quotes it, since it may hold a password."""

import re
from typing import Any

import dj_database_url

from common.postgres import failover, timeouts
from reflector_site.environment import url

_SEVERAL_HOSTS = re.compile(r"(?P<start>\w+://(?:[^/?#]*@)?)(?P<hosts>[^/?#@]*,[^/?#@]*)(?P<rest>[/?].*)?")
_CONNECT_SECONDS = 3
# The least that libpq takes.
_CONNECT_SECONDS_EACH = 2


def parse(text: str, *, is_embedded: bool) -> dict[str, Any]:
    several = _SEVERAL_HOSTS.fullmatch(text)
    urls = (
        [f"{several['start']}{one}{several['rest'] or ''}" for one in several["hosts"].split(",")]
        if several
        else [text]
    )
    first, *others = each = [dj_database_url.parse(url("postgres", "postgresql")(one)) for one in urls]
    options: dict[str, Any] = {"connect_timeout": _CONNECT_SECONDS}
    place: dict[str, Any] = {}
    # `dbshell` passes on no option.
    for name in ("host", "port"):
        if name in first.get("OPTIONS", {}):
            place[name.upper()] = first["OPTIONS"].pop(name)
    if others:
        options = {"connect_timeout": _CONNECT_SECONDS_EACH, "target_session_attrs": "read-write"}
        place["HOST"] = ",".join(str(one["HOST"]) for one in each)
        place["PORT"] = ",".join(str(one["PORT"] or 5432) for one in each)
    # Short, so that a gateway gets its 503 soon when Postgres is away, but enough to get past frozen hosts.
    seconds = _CONNECT_SECONDS + _CONNECT_SECONDS_EACH * len(others)
    options["pool"] = {
        "min_size": 1,
        "max_size": 16,
        "timeout": seconds,
        "reconnect_timeout": _CONNECT_SECONDS,
        "connection_class": timeouts.Connection if is_embedded else failover.Connection,
    }
    return {**first, **place, "CONN_HEALTH_CHECKS": True, "OPTIONS": options | first.get("OPTIONS", {})}
