from celery import shared_task

from positions.tasks import keep_in_step
from reflector_site.node import retention
from reflector_site.node.background import broker, periodic_task
from reflector_site.node.monitoring import readiness
from reflector_site.settings_files import snapshots


@shared_task
def write_snapshot() -> None:
    snapshots.write_if_behind()


@shared_task
def note_worker_seen() -> None:
    # This task has a thread of its own, and must not vouch for a worker that copies no decision.
    if not periodic_task.is_stuck(keep_in_step.name):
        readiness.note_worker_seen()


@shared_task
def prune() -> None:
    # A beat of the first release may have outlived the upgrade.
    broker.drop_old_queues()
    retention.prune()
