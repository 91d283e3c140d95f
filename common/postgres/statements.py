"""Statements that Postgres plans once, sent several to a round trip.

psycopg's own prepared statements, in a pipeline, would make a fill a sixth slower.
"""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import msgspec
from django.db import connection
from psycopg import errors, generators, pq

from common.postgres.timeouts import Connection

Plain = str | int | date | None


class Prepared(NamedTuple):
    """A statement with $1, $2, ... of these types."""

    name: str
    types: str
    sql: str


class Sql(NamedTuple):
    """An argument that Postgres works out."""

    text: str


class Call(NamedTuple):
    statement: Prepared
    arguments: Sequence[Sql | Plain | bytes | list[Plain]]


def run(*calls: Call, is_last: bool = False) -> list[bytes]:
    """Returns the first value of each one's first row. Each sees what was committed before it began.

    `is_last` says that the caller's atomic block does nothing after them, so its commit may go along.
    """
    connection.ensure_connection()
    connection.validate_no_broken_transaction()
    session = connection.connection
    with connection.wrap_database_errors:
        for statement, _ in calls:
            if statement.name not in session.prepared:
                _send(session, f"PREPARE {statement.name} ({statement.types}) AS {statement.sql}".encode())
                session.prepared.add(statement.name)
        escaping = pq.Escaping(session.pgconn)
        commands = [
            b"EXECUTE %b (%b)"
            % (statement.name.encode(), b", ".join(_literal(escaping, one) for one in given))
            for statement, given in calls
        ]
        if is_last and len(connection.atomic_blocks) == 1:
            commands.append(b"COMMIT")
        results = _send(session, b"; ".join(commands))
    return [result.get_value(0, 0) or b"" for result in results if result.status == pq.ExecStatus.TUPLES_OK]


def _send(session: Connection, sql: bytes) -> list[pq.abc.PGresult]:
    if not session.autocommit and session.pgconn.transaction_status == pq.TransactionStatus.IDLE:
        sql = b"BEGIN; " + sql
    session.pgconn.send_query(sql)
    results = session.wait(generators.execute(session.pgconn))
    for result in results:
        if result.status == pq.ExecStatus.FATAL_ERROR:
            raise errors.error_from_result(result)
    return results


def _literal(escaping: pq.abc.Escaping, value: Sql | Plain | bytes | list[Plain]) -> bytes:
    if value is None:
        return b"NULL"
    if isinstance(value, Sql):
        return value.text.encode()
    if isinstance(value, list):
        value = _array(value)
    text = value if isinstance(value, bytes) else str(value).encode()
    if b"\0" in text:  # The quoting would stop there.
        raise errors.DataError("PostgreSQL text fields cannot contain NUL (0x00) bytes")
    return escaping.escape_literal(text)


def _array(values: list[Plain]) -> bytes:
    # JSON is written in one call, and differs only in its brackets and in what it escapes.
    text = msgspec.json.encode(values)
    return b"{%b}" % (",".join(map(_element, values)).encode() if b"\\" in text else text[1:-1])


def _element(value: Plain) -> str:
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return "NULL" if value is None else str(value)
