from celery import shared_task

from reflector_site.alerting import deliveries, mail


@shared_task
def send_alerts() -> None:
    deliveries.start_due()


@shared_task(name="common.tasks.mail_alerts")
def mail_alerts() -> None:
    mail.mail_new_alerts()
