"""What a file has done to pools, in words. It is read before the commit, so a dry run has it too."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from common.amounts import with_separators
from positions.models import Approval, Pool
from positions.pools import lookup
from positions.rules import pool_entries
from positions.rules.pool_definition import PoolDefinition


class Line(NamedTuple):
    pool: str
    setting: str
    old: str
    new: str
    removes_limit: bool

    def __str__(self) -> str:
        if self.removes_limit:
            return f"{self.pool}: the {self.setting} limit of {self.old} is removed"
        return f"{self.pool}: {self.setting} from {self.old} to {self.new}"


class Report(NamedTuple):
    created: list[str]
    changed: list[str]
    lines: list[Line]
    waiting: list[str]  # for a second person

    def in_words(self) -> list[str]:
        created = (f"{name}: created" for name in self.created)
        return [
            *created,
            *map(str, self.lines),
            *(f"Waits for a second person: {one}" for one in self.waiting),
        ]


def definitions(names: Iterable[str]) -> dict[str, PoolDefinition]:
    pools = lookup.with_details(Pool.objects.filter(name__in=list(names)).order_by("path"))
    return {pool.name: lookup.definition(pool) for pool in pools}


def since(before: Mapping[str, PoolDefinition], names: Iterable[str], waiting: Approval | None) -> Report:
    report = Report([], [], [], list(map(with_separators, waiting.lines if waiting else ())))
    for name, pool in definitions(names).items():
        if pool != before.get(name):
            (report.changed if name in before else report.created).append(name)
            old, new = pool_entries.of(before.get(name) or PoolDefinition(name)), pool_entries.of(pool)
            report.lines.extend(
                Line(
                    name,
                    pool_entries.label(key),
                    with_separators(pool_entries.shown(old.get(key))),
                    with_separators(pool_entries.shown(new.get(key))),
                    key.startswith("limits.") and key not in new,
                )
                for key in {**old, **new}
                if old.get(key) != new.get(key)
            )
    return report
