from django.apps import AppConfig


class AlertingConfig(AppConfig):
    name = "reflector_site.alerting"
    verbose_name = "Alerts to chat, pagers and webhooks"
