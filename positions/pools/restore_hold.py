"""After a restore no resync ends, and so no user trades, until a risk manager confirms that the fills are in.

A list that came before them would have its fills taken off twice. The log's last word on it is the state.
"""

from common import alerts, events
from common.errors import Refused
from common.models import Alert, Event

RESTORED, CONFIRMED = "restore.done", "restore.confirmed"
ALERT = "RESTORED"


def pending() -> Event | None:
    """The restore that has not been confirmed."""
    last = Event.objects.filter(kind__in=[RESTORED, CONFIRMED]).order_by("seq").last()
    return last if last and last.kind == RESTORED else None


def confirm(*, actor: str, reason: str) -> bool:
    """Returns whether there was anything to confirm."""
    if not reason.strip():
        raise Refused("is required", "reason")
    with events.changing():
        if pending() is None:
            return False
        events.record(
            CONFIRMED, "Confirmed that the fills since the backup are in", actor=actor, reason=reason
        )
        for alert in Alert.objects.filter(code=ALERT, acknowledged_at=None):
            alerts.acknowledge(alert, actor=actor, reason=reason)
    return True
