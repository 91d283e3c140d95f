from celery import shared_task

from reflector_site.alerting import sending


@shared_task
def send_alerts() -> None:
    sending.start_due()
