"""Postgres' own pg_dump, pg_restore and psql, on this installation's database."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from django.db import connection
from psycopg.conninfo import make_conninfo

from common.errors import Refused, Unavailable
from reflector_site.backups.archive import CHUNK_BYTES
from reflector_site.node.embedded import postgres

# Servers before version 17 do not know it.
_TOO_NEW = b"\nSET transaction_timeout = 0;\n"


def dump_command(schema: str) -> list[str]:
    # The lightest compression, since it shares the machine with trading.
    return _client("pg_dump", "--format=custom", "--compress=1", f'--schema="{schema}"')


def dump(schema: str) -> Iterator[bytes]:
    """As of one moment. It keeps no writer waiting."""
    with _running(dump_command(schema), stdout=subprocess.PIPE) as process:
        while chunk := process.stdout.read(CHUNK_BYTES):
            yield chunk


def load(dumped: Iterable[bytes], schema: str, *, before: str, after: str) -> None:
    """In one transaction with the SQL `before` and `after`, so any failure leaves the database as it was."""
    to_sql = [str(postgres.programs() / "pg_restore"), "--file=-", f"--schema={schema}"]
    to_sql += ["--no-owner", "--no-privileges", "--no-comments", "--no-tablespaces"]
    run_sql = _client("psql", "--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1")
    with (
        _running(run_sql, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as psql,
        ThreadPoolExecutor(1) as side,
    ):
        psql.stdin.write(f"BEGIN; SET client_min_messages = error; {before};\n".encode())
        with _running(to_sql, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as converter:
            feeding = side.submit(_feed, converter.stdin, dumped)
            psql.stdin.write(converter.stdout.read(4096).replace(_TOO_NEW, b"\n", 1))
            shutil.copyfileobj(converter.stdout, psql.stdin, CHUNK_BYTES)
            feeding.result()
        psql.stdin.write(f"RESET search_path; {after}; COMMIT;\n".encode())


def _feed(pipe: Any, chunks: Iterable[bytes]) -> None:
    with suppress(BrokenPipeError), pipe:
        for chunk in chunks:
            pipe.write(chunk)


def _client(name: str, *arguments: str) -> list[str]:
    connection.ensure_connection()
    # The embedded programs are built without TLS.
    program = shutil.which(name) if connection.connection.pgconn.ssl_in_use else postgres.programs() / name
    if program is None:
        raise Refused(f"Postgres is reached over TLS, which needs the {name} of postgresql-client on PATH")
    given = connection.get_connection_params().items()
    options: dict[str, Any] = {
        key: one for key, one in given if key != "password" and isinstance(one, (str, int))
    }
    return [str(program), "--no-password", f"--dbname={make_conninfo(**options)}", *arguments]


@contextmanager
def _running(command: list[str], **pipes: Any) -> Iterator[Any]:
    # Not in the command line, which other users can read.
    password = connection.get_connection_params().get("password")
    environment = {**os.environ, **({"PGPASSWORD": password} if password else {})}
    with tempfile.TemporaryFile() as said:
        process = subprocess.Popen(command, env=environment, stderr=said, **pipes)
        try:
            yield process
            if process.stdin:
                process.stdin.close()
            process.wait()
        except BrokenPipeError:
            # Either it has ended and has said why, or the next in the line has.
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)
            if not process.returncode:
                raise
        finally:
            process.kill()
            process.wait()
        if process.returncode:
            said.seek(0)
            words = " ".join(said.read(2000).decode(errors="replace").split())
            raise Unavailable(f"{os.path.basename(command[0])} failed: {words or process.returncode}")
