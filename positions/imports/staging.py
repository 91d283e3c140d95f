"""A temporary table that holds a file's reports, so that memory does not grow with the file."""

from collections.abc import Generator, Iterable, Mapping
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

from django.db import connection

from positions.imports.reports import Bust, Report
from positions.models import Fill
from positions.rules.fills import TERMS, NewFill, Resolved

_FILLS = Fill._meta.db_table
_IDENTITY = ("user_id", "exec_id", "trade_date", "venue_name")
_AS_GIVEN = (
    *("exec_id", "trade_date", "buy_ccy", "buy_amt", "sell_ccy", "sell_amt"),
    *("internal", "validity", "credential_id", "seq_num", "taker"),
)
_TEXTS = ("order_id", "corrects", "comp_id", "client_id")
_STORED = (*Resolved._fields, *_AS_GIVEN, *_TEXTS)
_STAGED = ("line", "is_bust", "stated_settle_date", *_STORED)
_given = attrgetter(*_AS_GIVEN, *_TEXTS)

# Rows that bear on another fill. They are booked one by one, in the order of the file.
_AMENDS = "(s.is_bust OR s.corrects IS NOT NULL)"

Row = tuple[Any, ...]


class Staged(NamedTuple):
    line: int
    report: Report
    repeats_a_line: bool


def fill_row(line: int, fill: NewFill, resolved: Resolved) -> Row:
    return (line, False, fill.settle_date, *resolved, *_given(fill))


def bust_row(line: int, bust: Bust, user_id: int, venue_name: str) -> Row:
    values = bust._asdict() | {"line": line, "is_bust": True, "user_id": user_id, "venue_name": venue_name}
    return tuple(map(values.get, _STAGED))


def stage(rows: Iterable[Row]) -> int:
    """Copy the rows in, inside a transaction. No other query can run until `rows` ends."""
    with connection.cursor() as cursor, connection.wrap_database_errors:
        cursor.execute(
            f"""CREATE TEMPORARY TABLE staged_fill ON COMMIT DROP AS
                SELECT 0 AS line, false AS is_bust, settle_date AS stated_settle_date, {", ".join(_STORED)}
                FROM {_FILLS} WITH NO DATA"""
        )
        cursor.execute(f"SELECT {', '.join(_STAGED)} FROM staged_fill")
        types = [column.type_code for column in cursor.description]
        with cursor.copy(f"COPY staged_fill ({', '.join(_STAGED)}) FROM STDIN") as copy:
            # Or psycopg looks up an adapter for every value.
            copy.set_types(types)
            for row in rows:
                copy.write_row(row)
        count = cursor.rowcount
        # Nothing else gathers statistics on a temporary table.
        cursor.execute(f"ANALYZE staged_fill ({', '.join(_IDENTITY)}, is_bust, corrects, validity)")
    return int(count)


def insert_new(seq: int) -> int:
    """Store the plain fills whose identity is new, as part of the event `seq`. Of repeats, the first wins."""
    values = [f"coalesce({name}, '')" if name in _TEXTS else name for name in _STORED]
    with connection.cursor() as cursor:
        # A temporary table is scanned by one process from its start, so in the order of the file.
        cursor.execute(
            f"""INSERT INTO {_FILLS} ({", ".join(_STORED)}, booked_seq, voided_seq)
                SELECT {", ".join(values)}, %(seq)s, CASE WHEN NOT validity THEN %(seq)s END
                FROM staged_fill s WHERE NOT {_AMENDS}
                ON CONFLICT ({", ".join(_IDENTITY)}) DO NOTHING""",
            {"seq": seq},
        )
        return int(cursor.rowcount)


def remaining(seq: int, user_names: Mapping[int, str]) -> Generator[Staged, None, None]:
    """After `insert_new`: corrections, busts, and rows that differ from the fill with their identity."""
    # A settlement date that the file left to spot contradicts nothing.
    differs = [f"s.{'stated_' * (name == 'settle_date')}{name} <> f.{name}" for name in TERMS]
    with connection.chunked_cursor() as cursor:
        cursor.execute(
            f"""SELECT f.booked_seq = %s, {", ".join(f"s.{name}" for name in _STAGED)}
                FROM staged_fill s LEFT JOIN {_FILLS} f USING ({", ".join(_IDENTITY)})
                WHERE {_AMENDS} OR (f.validity AND NOT s.validity) OR {" OR ".join(differs)}
                ORDER BY s.ctid""",
            [seq],
        )
        for repeats, *values in chain.from_iterable(iter(lambda: cursor.fetchmany(1000), [])):
            row = dict(zip(_STAGED, values, strict=True))
            row |= {"user": user_names[row["user_id"]], "settle_date": row["stated_settle_date"]}
            if row["is_bust"]:
                report: Report = Bust(*(row[name] for name in Bust._fields))
            else:
                report = NewFill(**{name: row[name] for name in NewFill.__struct_fields__ if name in row})
            yield Staged(row["line"], report, bool(repeats))


def drop() -> None:
    """For a caller whose transaction goes on, and may import again."""
    with connection.cursor() as cursor:
        cursor.execute("DROP TABLE staged_fill")
