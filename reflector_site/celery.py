"""The Celery app. No task keeps state of its own, so a second beat does no harm."""

import os
import warnings
from importlib import import_module

from celery import Celery
from celery.exceptions import SecurityWarning
from celery.signals import celeryd_after_setup

from reflector_site.node.background import broker, schedule
from reflector_site.node.background.periodic_task import PeriodicTask

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "reflector_site.settings")
# Django's checks would load every view into each worker.
os.environ.setdefault("CELERY_SKIP_CHECKS", "1")

# Its concern with root is pickled tasks, and only JSON is accepted.
warnings.filterwarnings("ignore", category=SecurityWarning)

app = Celery("reflector", task_cls=PeriodicTask)
app.config_from_object("django.conf:settings", namespace="CELERY")
app.conf.update(broker.CELERY_SETTINGS, beat_schedule=schedule.for_beat())
app.autodiscover_tasks()


@celeryd_after_setup.connect
def _start_watchdog(**_: object) -> None:
    if schedule.MAIN in app.amqp.queues.consume_from:
        import_module("reflector_site.node.monitoring.watchdog").start()
