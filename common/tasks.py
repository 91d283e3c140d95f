from celery import shared_task

from common import alerts


@shared_task
def mail_alerts() -> None:
    alerts.mail_new_alerts()
