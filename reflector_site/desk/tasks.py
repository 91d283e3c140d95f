from celery import shared_task
from django.utils import timezone

from reflector_site.desk import usage_history


@shared_task
def sample_usage() -> None:
    usage_history.sample(timezone.now())
