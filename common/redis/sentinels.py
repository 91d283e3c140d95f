"""A primary that Sentinels watch and replace."""

from collections import Counter
from contextlib import suppress
from typing import Any

import redis
from redis import exceptions
from redis.sentinel import MasterNotFoundError, Sentinel, SentinelConnectionPool

from common.concurrency import event_loop
from common.redis import urls
from common.redis.standalone import Standalone
from common.redis.urls import Address, Url

Login = tuple[str | None, str | None]  # user name, password


class _Majority(Sentinel):
    """One Sentinel that is cut off with the old primary would go on naming it."""

    def __init__(self, setup: "WithSentinels") -> None:
        super().__init__([])
        self._setup, self._order = setup, list(setup.url.hosts)

    def discover_master(self, service_name: str) -> Address:
        votes, order, faults = Counter[Address](), self._order, []
        for address in order:
            try:
                named = self._setup.ask_sentinel(address, "GET-MASTER-ADDR-BY-NAME", service_name)
            except exceptions.RedisError as error:
                self._order = [*(other for other in self._order if other != address), address]
                faults.append(f"{urls.named(address)}: {error}")
                continue
            if not named:
                faults.append(f"{urls.named(address)} does not know it")
                continue
            votes[primary := (named[0].decode(), int(named[1]))] += 1
            if votes[primary] > len(order) / 2:
                return primary
        why = "; ".join(faults) or "they disagree"
        raise MasterNotFoundError(f"no majority of the Sentinels names a primary of {service_name!r} ({why})")


class WithSentinels(Standalone):
    def __init__(self, url: Url) -> None:
        super().__init__(url)
        self._sentinels = _Majority(self)
        # In the order in which they are tried. A Sentinel may want less than the data's servers do.
        self._logins: list[Login] = [(None, None)]
        if password := self.sentinel_password:
            self._logins += dict.fromkeys([(None, password), (self.sentinel_username, password)])
        self._taken: dict[Address, Login] = {}

    def pool(self, **more: Any) -> redis.ConnectionPool:
        options = self.options | more
        is_tls = options.pop("connection_class") is redis.SSLConnection
        return SentinelConnectionPool(self.url.name, self._sentinels, ssl=is_tls, **options)

    @event_loop.blocking
    def primary(self) -> Address:
        """The shared client hangs up on any other."""
        return self.client.connection_pool.get_master_address()

    def primary_info(self, shard: str) -> dict[str, Any]:
        return self.info(self.primary())

    def addresses(self) -> list[Address]:
        for sentinel in self.url.hosts:
            with suppress(exceptions.RedisError):
                rows = self.ask_sentinel(sentinel, "REPLICAS", self.url.name)
                replicas = (urls.address_of(row[row.index(b"name") + 1].decode()) for row in rows)
                return list(dict.fromkeys([self.primary(), *replicas]))
        return [self.primary()]

    def ask_sentinel(self, address: Address, *question: str) -> Any:
        """With the login that it took last, or else with the first that it takes."""
        logins = sorted(self._logins, key=lambda login: login != self._taken.get(address))
        for login in logins:
            try:
                sentinel = self.node(address, db=0, username=login[0], password=login[1])
                answer = sentinel.execute_command("SENTINEL", *question)
            except (exceptions.AuthenticationError, exceptions.NoPermissionError):
                if login == logins[-1]:
                    raise
            else:
                self._taken[address] = login
                return answer

    def _address_of(self, shard: str) -> Address:
        return self.primary()
