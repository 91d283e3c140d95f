from celery import shared_task

from reflector_site import snapshots


@shared_task
def write_snapshot() -> None:
    snapshots.write_if_behind()
