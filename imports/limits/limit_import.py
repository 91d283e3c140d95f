"""Loading a table of limits, as one change of settings."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TextIO

from django.db import transaction

from common import events
from common.errors import Forbidden, Refused
from common.postgres.locks import one_view
from common.shapes import convert, to_json_data
from common.tables import Faults, ReadOptions, Source
from imports.limits import limit_table
from imports.limits.limit_table import Figure, LimitTable, Row
from imports.pool_names import PoolNames
from positions.pools import change_report, changes, lookup
from positions.rules import pool_definition
from positions.rules.limits import LIMITS
from positions.rules.pool_definition import PoolDefinition
from rates import table

MAX_BYTES = 16 * 2**20


class Rights(NamedTuple):
    scope: str = ""
    may_add: bool = True
    may_move: bool = True


@dataclass(frozen=True)
class Loaded:
    rows: int
    report: change_report.Report
    notes: list[str]

    @property
    def summary(self) -> str:
        created, changed = len(self.report.created), len(self.report.changed)
        waiting = f"; {len(self.report.waiting):,} change(s) wait for a second person" * bool(
            self.report.waiting
        )
        same = self.rows - created - changed
        return f"{created:,} created, {changed:,} changed, {same:,} as they were{waiting}"


def load(
    source: Source,
    *,
    actor: str,
    reason: str,
    options: ReadOptions | None = None,
    ignored: Iterable[str] = (),
    rights: Rights | None = None,
    dry_run: bool = False,
) -> Loaded:
    if not (reason.strip() or dry_run):
        raise Refused("is required", "reason")
    rights, currencies = rights or Rights(), table.current_rates()
    file = LimitTable(source, currencies, options or ReadOptions(), ignored)
    faults = Faults(file.headings)
    rows = list(file.rows(faults))
    with events.changing():
        before = {
            pool.name: lookup.definition(pool) for pool in lookup.with_details(lookup.subtree(rights.scope))
        }
        spelt, wanted, lines = PoolNames([*before], [row.pool for row in rows]), [], dict[str, int]()
        for row in rows:
            try:
                row = row._replace(pool=spelt.of(row.pool), parent=row.parent and spelt.of(row.parent))
                if (first := lines.setdefault(row.pool, row.line)) != row.line:
                    raise Refused(f"{row.pool} is also in line {first}", "pool")
                pool = _wanted(row, before.get(row.pool), rights, has_parents="parent" in file.headings)
                pool_definition.check(pool, currencies)
                wanted.append(pool)
            except Refused as refused:
                faults.add(row.line, refused)
        faults.require_none()
        waiting = changes.apply(wanted, actor=actor, reason=reason, scope=rights.scope).waiting
        report = change_report.since(before, lines, waiting)
        transaction.set_rollback(dry_run)
    return Loaded(len(rows), report, file.notes + ([waiting.notice] if waiting and not dry_run else []))


def export(file: TextIO, scope: str = "") -> None:
    with one_view():
        pools = [
            lookup.definition(pool) for pool in lookup.with_details(lookup.subtree(scope).order_by("path"))
        ]
    csv.writer(file, lineterminator="\n").writerows(limit_table.written(pools))


def _wanted(row: Row, stored: PoolDefinition | None, rights: Rights, *, has_parents: bool) -> PoolDefinition:
    if stored is None and (rights.scope or not rights.may_add):
        raise Forbidden(f"there is no pool named {row.pool!r:.100}, and you may not add one", "pool")
    if stored is None and not (has_parents or row.kind):
        # Or a mistyped name would get the limit, and the client keep its old one.
        raise Refused(f"there is no pool named {row.pool!r:.100}; to add it, add a column parent", "pool")
    pool = stored or convert({"name": row.pool}, PoolDefinition)
    place: dict[str, Any] = {"parent": row.parent} if row.parent not in ("", pool.parent) else {}
    if row.kind and row.kind != (pool.expiry or limit_table.KINDS[0]):
        place["expiry"] = None if row.kind == limit_table.KINDS[0] else row.kind
    if stored and place and (rights.scope or not rights.may_move):
        raise Forbidden(
            f"you may not move {row.pool} or change its kind", "parent" if "parent" in place else "kind"
        )
    limits = _patch(pool, row.figures)
    return pool_definition.patched(pool, place | {"limits": limits}) if place or limits else pool


def _patch(pool: PoolDefinition, given: dict[Figure, Any]) -> dict[str, Any]:
    """Of the cells that differ: one that repeats a lasting figure must not end a temporary one."""
    now, patch = limit_table.figures_of(pool), dict[str, Any]()
    given = {figure: value for figure, value in given.items() if value != now.get(figure) or value is None}
    for limit in LIMITS:
        figures = [Figure(one.name) for one in limit.inputs()]
        if stated := [given[one] for one in figures if one in given]:
            try:
                new = None if None in stated else limit.from_inputs([(now | given)[one] for one in figures])
            except Refused as refused:
                raise Refused(refused.message, figures[-1].name) from None
            if to_json_data(new) != to_json_data(getattr(pool.limits, limit.setting)):
                patch[limit.setting] = new
    baskets = {one["name"]: one for one in to_json_data(pool.limits.baskets)}
    for figure, value in given.items():
        if figure.name == "currency" and value != now.get(figure):
            patch.setdefault("currency", {})[figure.subject] = value
        elif figure.name == "basket":
            codes = list(figure.currencies) or baskets.get(figure.subject, {}).get("currencies")
            if value is not None and not codes:
                mend = f"list its currencies in the heading, as in basket {figure.subject} (EUR GBP)"
                raise Refused(f"{pool.name} has no such basket; {mend}", figure.heading)
            baskets[figure.subject] = {"name": figure.subject, "currencies": codes, "limit": value}
            patch["baskets"] = [one for one in baskets.values() if one["limit"] is not None]
    return patch
