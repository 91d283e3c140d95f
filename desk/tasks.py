from celery import shared_task
from django.utils import timezone

from desk import usage_history


# A beat of an earlier release may still send it under this name.
@shared_task(name="reflector_site.desk.tasks.sample_usage")
def sample_usage() -> None:
    usage_history.sample(timezone.now())
