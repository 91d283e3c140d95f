"""What must hold before any command or server does its work."""

from django.core.management import call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from common.locks import Lock, holding
from positions import calendar
from rates import table


def prepare(*, migrate: bool = True) -> None:
    with holding(Lock.MIGRATE):
        if migrate:
            _migrate()
        table.seed()
        calendar.seed()


def _migrate() -> None:
    executor = MigrationExecutor(connection)
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        call_command("migrate", verbosity=0, interactive=False, skip_checks=True)
