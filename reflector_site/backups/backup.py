"""Making a backup. It reads Postgres alone: an old copy of Redis or of the FIX lists is worse than none."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from django.conf import settings
from django.db import connection
from django.db.migrations.loader import MigrationLoader

from common.errors import Refused
from reflector_site.backups import archive, postgres_tools
from reflector_site.backups.archive import Manifest

Progress = Callable[[int], None]  # takes the bytes so far


def make(path: Path, progress: Progress) -> Manifest:
    migrations = MigrationLoader(connection)
    if not migrations.applied_migrations:
        raise Refused("the database is empty; check REFLECTOR_HOME and DATABASE_URL")
    if migrations.graph.nodes.keys() - migrations.applied_migrations.keys():
        raise Refused("the database is of an earlier version; back it up as that version's manual says")
    with connection.cursor() as cursor:
        cursor.execute("SELECT now(), current_schema()")
        now, schema = cursor.fetchone()
    manifest = Manifest(now, schema, sorted(map(".".join, migrations.applied_migrations)))
    members: dict[str, Iterable[bytes]] = {archive.DATABASE: counted(postgres_tools.dump(schema), progress)}
    if not os.environ.get("REFLECTOR_SECRET_KEY"):
        members[archive.SECRET_KEY] = [settings.SECRET_KEY.encode()]
    archive.write(path, manifest, members)
    return manifest


def counted(chunks: Iterable[bytes], progress: Progress) -> Iterator[bytes]:
    done = 0
    for chunk in chunks:
        yield chunk
        progress(done := done + len(chunk))
