"""What must hold before any command or server does its work."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.core.management import call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from common.postgres import timeouts
from common.postgres.locks import Lock, holding
from common.redis import nodes
from desk import roles
from positions import calendar
from positions.history import backfill
from positions.recovery import sync
from rates import table
from reflector_site.settings_files import snapshots


@contextmanager
def one_node_at_a_time() -> Iterator[None]:
    """Nodes that start together wait for each other."""
    with timeouts.long_timeouts(), holding(Lock.MIGRATE):
        yield


def prepare(*, migrate: bool = True) -> None:
    nodes.check()
    with one_node_at_a_time():
        if migrate:
            _migrate()
            roles.ship()
        table.seed()
        calendar.seed()
        backfill.seed()
        # The runtime is judged first, against the database as it was found.
        sync.keep_in_step()
        snapshots.restore_if_ahead()
        snapshots.write_if_behind()


def _migrate() -> None:
    executor = MigrationExecutor(connection)
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        call_command("migrate", verbosity=0, interactive=False, skip_checks=True)
