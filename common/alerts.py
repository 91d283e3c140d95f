"""Alerts: kept until someone acknowledges them, written to the event log, and mailed."""

from datetime import datetime

from django.conf import settings
from django.core.mail import send_mail
from django.db import transaction
from django.utils import timezone

from common import events
from common.models import Alert
from common.postgres import timeouts
from common.postgres.locks import Lock, holding

MAX_PER_MAIL = 200


def raise_alert(
    code: str,
    message: str,
    *,
    pool: str = "",
    subject: str = "",
    level: int | None = None,
    at: datetime | None = None,
) -> Alert:
    with transaction.atomic():
        alert = Alert.objects.create(
            code=code,
            message=message,
            pool=pool,
            subject=subject,
            level=level,
            raised_at=at or timezone.now(),
        )
        data = {"alert": alert.pk, "code": code, "subject": subject, "level": level}
        events.record("alert", message, actor="reflector", pool=pool, data=data)
    return alert


def acknowledge(alert: Alert, *, actor: str, reason: str) -> None:
    with transaction.atomic():
        still_open = Alert.objects.filter(pk=alert.pk, acknowledged_at=None)
        if still_open.update(acknowledged_at=timezone.now(), acknowledged_by=actor):
            events.record(
                "alert.acknowledged",
                f"Acknowledged: {alert.message}",
                actor=actor,
                pool=alert.pool,
                reason=reason,
                data={"alert": alert.pk},
            )


def mail_new_alerts() -> int:
    """Send what is new as one mail. Alerts are marked afterwards, so a failed send is tried again."""
    with timeouts.patiently(), holding(Lock.MAIL):
        new = list(Alert.objects.filter(mailed=False).order_by("id")[:MAX_PER_MAIL])
        if new and settings.ALERT_EMAILS:
            # Users' text goes in the body only, never in a header.
            subject = f"Reflector: {len(new)} new alert{'s' * (len(new) > 1)}"
            body = "\n".join(f"{alert.raised_at:%Y-%m-%d %H:%M:%S} UTC  {alert.message}" for alert in new)
            send_mail(subject, body, None, settings.ALERT_EMAILS)
        Alert.objects.filter(pk__in=[alert.pk for alert in new]).update(mailed=True)
    return len(new)
