"""Reading a Redis URL. No error quotes the text, which may hold a password."""

import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

from redis.connection import parse_url

PLAIN, SENTINEL, CLUSTER = "", "sentinel", "cluster"

_FORMS = {
    PLAIN: "redis://[:password@]host:port[/db]",
    SENTINEL: "redis+sentinel://[:password@]host:port,host:port/name[/db]",
    CLUSTER: "redis+cluster://[:password@]host:port,host:port",
}
_PATHS = {PLAIN: "(/(?P<db>\\d*))?", SENTINEL: "/(?P<name>[^/]+)(/(?P<db>\\d*))?", CLUSTER: "(/0?)?"}
_URL = re.compile(
    r"(?P<scheme>rediss?)(\+(?P<kind>sentinel|cluster))?://"
    r"(?P<login>[^/?#]*@)?(?P<hosts>[^/?#]*)(?P<path>[^?#]*)(?P<query>\?[^#]*)?"
)

Address = tuple[str, int]


@dataclass(frozen=True)
class Url:
    kind: str
    hosts: tuple[Address, ...]  # none for a Unix socket
    name: str  # of the primary, among Sentinels
    options: dict[str, Any] = field(repr=False)  # for redis-py's connections


def parse(text: str) -> Url:
    match = _URL.fullmatch(text)
    kind = (match and match["kind"]) or PLAIN
    try:
        if text.startswith("unix://"):
            return Url(PLAIN, (), "", parse_url(text))
        if match and (path := re.fullmatch(_PATHS[kind], match["path"])):
            return _of_parts(kind, match, path.groupdict(""))
    except ValueError:
        pass
    raise ValueError(f"give {_FORMS[kind]}, with any special character of a password percent-encoded")


def named(address: Address) -> str:
    return f"{address[0]}:{address[1]}"


def address_of(name: str) -> Address:
    host, _, port = name.rpartition(":")
    return host, int(port)


def _of_parts(kind: str, url: re.Match[str], path: dict[str, str]) -> Url:
    hosts = tuple(_address(one, 26379 if kind == SENTINEL else 6379) for one in url["hosts"].split(","))
    # redis-py reads the rest, as it would for one server.
    options = parse_url(
        f"{url['scheme']}://{url['login'] or ''}host/{path.get('db', '')}{url['query'] or ''}"
    )
    del options["host"]
    if (kind == PLAIN and len(hosts) > 1) or len(set(hosts)) < len(hosts):
        raise ValueError
    if kind == CLUSTER and options.pop("db", 0):
        raise ValueError
    return Url(kind, hosts, unquote(path.get("name", "")), options)


def _address(text: str, default_port: int) -> Address:
    parts = urlsplit(f"//{text}")
    if parts.port == 0:
        raise ValueError
    return unquote(parts.hostname or "localhost"), parts.port or default_port
