"""What an undo does to the rows of fills. None is deleted or made valid again, so the past stays as it was.

A row that goes is made invalid and renamed, which frees its id. One that comes back is booked as a copy.
"""

from collections import defaultdict
from typing import NamedTuple

from django.db import connection
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.db.models.expressions import RawSQL

from positions.models import Confirmation, Fill, Import
from positions.rules.fills.same_fill import undo_suffix

_LINKS = ("corrects", "near_id", "far_id")
_OWN_COLUMNS = {"id", "expires_on", "validity", "booked_seq", "voided_seq", "of_import"}


class Rows(NamedTuple):
    booked: QuerySet[Fill]  # by the import
    voided: QuerySet[Fill]  # by the import, which did not book them
    left: QuerySet[Fill]  # of either kind


def rows_of(record: Import) -> Rows:
    booked = Q(booked_seq=-record.pk) | Q(of_import=record.pk)
    touched = Fill.objects.filter(booked | Q(voided_seq=-record.pk), is_undone=False)
    is_confirmed = Exists(Confirmation.objects.filter(of_import=record.pk, fill_id=OuterRef("pk")))
    relatives = RawSQL("SELECT unnest(%s::bigint[])", [_with_confirmed_relatives(touched, is_confirmed)])
    stays = Q(is_confirmed) | Q(pk__in=relatives)
    going = touched.exclude(stays)
    return Rows(going.filter(booked), going.exclude(booked), touched.filter(stays))


def _with_confirmed_relatives(touched: QuerySet[Fill], is_confirmed: Exists) -> list[int]:
    """A fill stays or goes together with its corrections, and a swap with both its legs."""
    linked = touched.exclude(**dict.fromkeys(_LINKS, ""))
    ids = {name for names in linked.values_list(*_LINKS) for name in names if name}
    rows = linked | touched.filter(exec_id__in=RawSQL("SELECT unnest(%s::text[])", [list(ids)]))
    names_of: dict[int, set[tuple[int, str]]] = {}
    named_by: dict[tuple[int, str], list[int]] = defaultdict(list)
    waiting = []
    found = rows.annotate(stays=is_confirmed).values_list("pk", "stays", "user", "exec_id", *_LINKS)
    for pk, stays, user, *names in found:
        names_of[pk] = {(user, name) for name in names if name}
        for name in names_of[pk]:
            named_by[name].append(pk)
        waiting += [pk] * stays
    staying = set(waiting)
    while waiting:
        for name in names_of[waiting.pop()]:
            waiting += (more := set(named_by.pop(name, ())) - staying)
            staying |= more
    return list(staying)


def _renamed(column: str) -> str:
    kept = f"CASE WHEN length({column} || %(suffix)s) > 100 THEN md5({column}) ELSE {column} END"
    return f"{column} = CASE WHEN {column} = '' THEN '' ELSE {kept} || %(suffix)s END"


def take_back(rows: Rows, record: Import, number: int) -> None:
    """Under the undo's `number`, as an import stores its rows."""
    copied = ", ".join(f.column for f in Fill._meta.concrete_fields if f.column not in _OWN_COLUMNS)  # type: ignore[misc]
    values: dict[str, int | str] = {"number": number, "suffix": undo_suffix(-number)}
    with connection.cursor() as cursor:
        for name, some in (("undone", rows.booked.values("pk")), ("restored", rows.voided.values("pk"))):
            query, parameters = some.query.sql_with_params()
            cursor.execute(f"CREATE TEMPORARY TABLE {name}_id (id) AS {query}", parameters)
        cursor.execute(
            """CREATE TEMPORARY TABLE restored AS SELECT * FROM positions_fill JOIN restored_id USING (id);
               ANALYZE undone_id; SET CONSTRAINTS ALL IMMEDIATE"""
        )
        # Without its venue's ids, no later report is taken for a repeat of it.
        cursor.execute(
            f"""UPDATE positions_fill SET {", ".join(map(_renamed, ("exec_id", *_LINKS)))}, is_undone = true,
                    validity = false, voided_seq = coalesce(voided_seq, %(number)s),
                    venue_order_id = '', capture_id = ''
                WHERE id IN (TABLE undone_id UNION ALL TABLE restored_id)""",
            values,
        )
        cursor.execute(
            f"""WITH copies AS (
                    INSERT INTO positions_fill ({copied}, validity, booked_seq, of_import)
                    SELECT {copied}, true, %(number)s,
                        coalesce(of_import, CASE WHEN booked_seq < 0 THEN -booked_seq END)
                    FROM restored ORDER BY id RETURNING id, user_id, exec_id, trade_date, venue_name)
                INSERT INTO positions_confirmation (of_import, fill_id, digest)
                SELECT c.of_import, copies.id, c.digest
                FROM copies JOIN restored r USING (user_id, exec_id, trade_date, venue_name)
                    JOIN positions_confirmation c ON c.fill_id = r.id""",
            values,
        )
        cursor.execute("DROP TABLE undone_id, restored_id, restored")
    Confirmation.objects.filter(digest=record.digest).delete()
