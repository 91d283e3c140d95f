"""The Celery app and its schedule. No task keeps state of its own, so a second beat does no harm."""

import logging
import os
import warnings
from typing import Any

from celery import Celery, Task
from celery.exceptions import SecurityWarning
from django.conf import settings

from common.commands import EXPECTED_ERRORS, explain

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "reflector_site.settings")

# Its concern with root is pickled tasks, and only JSON is accepted.
warnings.filterwarnings("ignore", category=SecurityWarning)

log = logging.getLogger(__name__)


class Periodic(Task):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except EXPECTED_ERRORS as error:
            # The next run tries again, so one line says all that there is to say.
            log.warning("%s: %s", self.name, explain(error))
            return None


def every(seconds: float, task: str, **options: Any) -> dict[str, Any]:
    """A run that is late expires: the next one does its work."""
    return {task: {"task": task, "schedule": seconds, "options": {"expires": 2 * seconds, **options}}}


app = Celery("reflector", task_cls=Periodic)
app.config_from_object("django.conf:settings", namespace="CELERY")
app.autodiscover_tasks()
app.conf.beat_schedule = {
    **every(1, "positions.tasks.keep_in_step"),
    **every(1, "positions.tasks.roll_if_due"),
    **every(settings.RECONCILE_SECONDS, "positions.tasks.reconcile"),
    **every(1, "feeds.tasks.beat"),
    **every(1, "feeds.tasks.start_due_polls", queue="feeds"),
    **every(5, "common.tasks.mail_alerts"),
    **every(5, "reflector_site.tasks.write_snapshot"),
    **every(15, "reflector_site.desk.tasks.sample_usage"),
    **every(2, "reflector_site.tasks.note_worker_seen"),
    **every(600, "reflector_site.tasks.prune"),
}
