"""Alerts: kept until someone acknowledges them, and written to the event log."""

from datetime import datetime

from django.db import transaction
from django.utils import timezone

from common import events
from common.hooks import Hook
from common.models import Alert

# Queues it for its destinations, in the transaction that raises it.
queue_alert = Hook[[Alert], None]()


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
        queue_alert(alert)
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
