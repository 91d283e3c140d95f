"""Pools as a spreadsheet names them."""

from collections import defaultdict

from common import names
from common.errors import Refused


class PoolNames:
    """A name that differs from one pool's only in letter case means that pool, and makes no second one."""

    def __init__(self, stored: list[str], listed: list[str]) -> None:
        self._stored, self._alike = set(stored), defaultdict(list)
        for name in stored:
            self._alike[names.canonical(name).casefold()].append(name)
        for name in listed:
            self._alike.setdefault(names.canonical(name).casefold(), [names.to_store(name)])

    def of(self, name: str, field: str = "pool") -> str:
        first, *others = self._alike.get(names.canonical(name).casefold(), [name])
        if others and name not in self._stored:
            raise Refused(f"{name!r:.100} could be {first} or {others[0]}", field)
        return name if others else first
