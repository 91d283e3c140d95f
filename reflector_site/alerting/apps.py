from django.apps import AppConfig
from django.db.models.signals import post_save


class AlertingConfig(AppConfig):
    name = "reflector_site.alerting"
    verbose_name = "Alerts to chat, pagers and webhooks"

    def ready(self) -> None:
        from common.models import Alert
        from reflector_site.alerting import queueing

        post_save.connect(queueing.queue, Alert)
