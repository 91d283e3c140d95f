"""Putting a backup back. The hold on trading commits with the data, so no crash can leave it out."""

import time
from datetime import UTC

import psycopg
from django.apps import apps
from django.conf import settings
from django.db import connection
from django.db.migrations.loader import MigrationLoader
from psycopg import sql

from common import alerts
from common.errors import Refused
from common.redis import nodes
from positions.pools import restore_hold
from positions.runtime import old_keys, tree_cache
from reflector_site.backups import archive, backup, postgres_tools
from reflector_site.backups.archive import Archive, Manifest
from reflector_site.home import write_atomically
from reflector_site.node import services, start_up
from reflector_site.node.embedded import lifetime

# Rows that a first start does not make.
_OF_USE = {"positions_pool": "true", "auth_user": "true", "common_event": "actor <> 'reflector'"}
_LEAVING_SECONDS = 2

_OTHER_SESSIONS = """
    SELECT count(*) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user AND backend_type = 'client backend'
      AND pid <> pg_backend_pid()
"""
_EMPTY_THE_SCHEMA = """
    SET LOCAL lock_timeout = '30s';
    DO $$ DECLARE one text; BEGIN
        FOREACH one IN ARRAY ARRAY(
            SELECT format('DROP %s IF EXISTS %s CASCADE', kind, name) FROM (
                SELECT oid, relnamespace, CASE relkind WHEN 'r' THEN 'TABLE' ELSE 'SEQUENCE' END,
                    oid::regclass::text
                FROM pg_class WHERE relkind IN ('r', 'S')
                UNION ALL SELECT oid, pronamespace, 'ROUTINE', oid::regprocedure::text FROM pg_proc
            ) AS found (oid, namespace, kind, name)
            WHERE namespace = quote_ident(current_schema())::regnamespace
              AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = found.oid AND deptype IN ('e', 'i')))
        LOOP EXECUTE one; END LOOP;
    END $$
"""
# It must suit the tables of every backup that there can be: migrations come afterwards.
_HOLD_TRADING = sql.SQL("""
    INSERT INTO common_event (seq, at, applied_at, actor, kind, pool, summary, reason, data)
    VALUES ((common_event_numbers(1))[1], now(), now(), {actor}, {kind}, '', {summary}, '', '{{}}');
    UPDATE positions_pool SET resync_required = true, resynced_by = '{{}}',
        resync_asked_at = CASE WHEN resync_required THEN resync_asked_at ELSE {taken_at} END
    WHERE expiry <> '';
    UPDATE positions_tree SET opened = false;
    ANALYZE
""")


def restore(source: Archive, progress: backup.Progress, *, overwrite: bool, actor: str) -> None:
    manifest = source.manifest
    nodes.check()
    _require_readable(manifest)
    if not overwrite and _has_data():
        raise Refused("the database holds data, which a restore would destroy; add --overwrite to do so")
    _require_stopped()
    summary = f"Restored the backup of {manifest.taken_at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
    hold = _HOLD_TRADING.format(
        actor=actor, kind=restore_hold.RESTORED, summary=summary, taken_at=manifest.taken_at
    )
    dumped = backup.counted(source.chunks(archive.DATABASE), progress)
    postgres_tools.load(dumped, manifest.schema, before=_EMPTY_THE_SCHEMA, after=hold.as_string())
    _hang_up()
    old_keys.drop_everything()
    tree_cache.forget_all()
    if archive.SECRET_KEY in manifest.sha256:
        write_atomically(settings.REFLECTOR_HOME / "secret_key", b"".join(source.chunks(archive.SECRET_KEY)))
    start_up.prepare()
    message = f"{summary}. No user trades until a risk manager confirms that the fills since then are in"
    alerts.raise_alert(restore_hold.ALERT, message)


def _require_readable(manifest: Manifest) -> None:
    known = set(map(".".join, MigrationLoader(None).graph.nodes))
    if unknown := sorted(set(manifest.migrations) - known):
        raise Refused(f"the backup is of a later version, with the migration {unknown[0]}; install that")
    if (schema := _ask("SELECT current_schema()")) != manifest.schema:
        raise Refused(f"the backup is of the schema {manifest.schema}, and this role's is {schema}")


def _has_data() -> bool:
    """Reflector's or anyone else's."""
    tables = set(connection.introspection.table_names()) - {"django_migrations", "common_server"}
    ours = {model._meta.db_table for model in apps.get_models(include_auto_created=True)}
    return bool(tables - ours) or any(
        _ask(f"SELECT EXISTS (SELECT FROM {name} WHERE {_OF_USE[name]})") for name in tables & _OF_USE.keys()
    )


def _require_stopped() -> None:
    for name in services.NAMES:
        with lifetime.lock_file(name) as lock:
            if not lifetime.try_lock(lock):
                raise Refused(f"Reflector is running in {settings.REFLECTOR_HOME}; stop every node first")
    _hang_up()
    deadline = time.monotonic() + _LEAVING_SECONDS
    # Not through the pool, whose spare connections would be counted.
    with psycopg.connect(**connection.get_connection_params(), autocommit=True) as session:
        while others := session.execute(_OTHER_SESSIONS).fetchall()[0][0]:
            if time.monotonic() > deadline:
                raise Refused(f"{others} other session(s) use the database; stop every node first")
            time.sleep(0.1)


def _hang_up() -> None:
    connection.close()
    connection.close_pool()  # type: ignore[attr-defined]


def _ask(query: str) -> object:
    with connection.cursor() as cursor:
        cursor.execute(query)
        return cursor.fetchone()[0]
