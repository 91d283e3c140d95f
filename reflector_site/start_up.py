"""What must hold before any command or server does its work."""

from django.core.management import call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from common import database
from common.locks import Lock, holding
from positions import calendar
from positions.recovery import catching_up, judging
from rates import table
from reflector_site import snapshots


def prepare(*, migrate: bool = True) -> None:
    judging.check_eviction_policy()
    with database.patiently(), holding(Lock.MIGRATE):
        if migrate:
            _migrate()
        table.seed()
        calendar.seed()
        # The runtime is judged first, against the database as it was found.
        catching_up.keep_in_step()
        snapshots.restore_if_ahead()
        snapshots.write_if_behind()


def _migrate() -> None:
    executor = MigrationExecutor(connection)
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        call_command("migrate", verbosity=0, interactive=False, skip_checks=True)
