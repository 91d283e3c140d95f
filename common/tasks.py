from celery import shared_task

from common import alerts
from common.errors import Unavailable


@shared_task
def mail_alerts() -> None:
    try:
        alerts.mail_new_alerts()
    except OSError as error:
        raise Unavailable(f"the mail server cannot be used: {error}") from None
