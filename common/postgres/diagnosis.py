"""Why an outside Postgres cannot be used, in its own words. The pool would only say that it has waited."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from django.conf import settings
from django.db import connection
from psycopg.errors import InsufficientPrivilege, InvalidSchemaName

from common.errors import Refused, Unavailable
from common.postgres import failover

# The first that fits. libpq may report two tries, with and without TLS.
_REMEDIES = {
    "password authentication failed": "check the user and password in DATABASE_URL",
    "no password supplied": "give the password in DATABASE_URL",
    "certificate": "check the host name and sslrootcert in DATABASE_URL",
    "does not support SSL": "switch TLS on in the server, or take sslmode out of DATABASE_URL",
    "does not exist": "create it, or correct its name in DATABASE_URL",
    "pg_hba.conf": "make sslmode in DATABASE_URL agree with the server's pg_hba.conf",
}


def check() -> None:
    if settings.EMBEDDED_POSTGRES:
        return
    options = connection.get_connection_params() | {"autocommit": True}
    try:
        with psycopg.connect(**options) as session:
            if _is_shared(session, options):
                raise Refused(
                    "names a pooler in transaction or statement mode, such as PgBouncer. Reflector holds "
                    "locks for whole sessions, so connect to Postgres itself, or use pool_mode = session",
                    "DATABASE_URL",
                )
        with naming_missing_rights():
            failover.Connection.connect(**options).close()
    except psycopg.OperationalError as error:
        said = " ".join(str(error).removeprefix("connection failed: ").split())
        remedy = next((f"; {remedy}" for words, remedy in _REMEDIES.items() if words in said), "")
        raise Unavailable(f"Postgres cannot be used: {said}{remedy}") from None


@contextmanager
def naming_missing_rights() -> Iterator[None]:
    """Django wraps the server's refusal in errors of its own."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, (InsufficientPrivilege, InvalidSchemaName)):
            cause = cause.__cause__ or cause.__context__
        if not isinstance(cause, psycopg.Error):
            raise
        raise Refused(
            f"Postgres says: {cause.diag.message_primary}. The role in DATABASE_URL must own Reflector's "
            "tables, and needs CREATE on their schema: GRANT USAGE, CREATE ON SCHEMA public TO the role"
        ) from None


def _is_shared(session: psycopg.Connection, options: dict[str, Any]) -> bool:
    """Whether one client is served by several of the server's processes, or two by one."""
    first = _process_of(session)
    if first == session.info.backend_pid:  # A pooler makes that one up.
        return False
    with psycopg.connect(**options) as other:
        return _process_of(session) != first or _process_of(other) == first or _process_of(session) != first


def _process_of(session: psycopg.Connection) -> Any:
    return session.execute("SELECT pg_backend_pid()").fetchall()[0][0]
