from celery import shared_task

from reflector_site import retention, snapshots
from reflector_site.monitoring import readiness


@shared_task
def write_snapshot() -> None:
    snapshots.write_if_behind()


@shared_task
def note_worker_seen() -> None:
    readiness.note_worker_seen()


@shared_task
def prune() -> None:
    retention.prune()
