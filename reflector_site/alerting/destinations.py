"""Changes and tests of destinations. Each is in the event log, without the URL."""

import re

from django.db.models import F
from django.db.models.functions import Now

from common import events
from common.errors import Refused
from positions.pools import lookup
from reflector_site.alerting import apprise_client
from reflector_site.alerting.models import Destination
from reflector_site.alerting.rules import Message

_SETTINGS = ("name", "url", "service", "codes", "pool", "enabled")
_IS_CODE = re.compile("[A-Z][A-Z0-9_]*").fullmatch


def any_is_enabled() -> bool:
    return Destination.objects.filter(enabled=True).exists()


def save(destination: Destination, *, actor: str) -> None:
    destination.codes = sorted({code.upper() for code in destination.codes})
    if not all(map(_IS_CODE, destination.codes)):
        raise Refused("a code has only letters, digits and _, and commas separate them", "codes")
    with events.changing():
        before = Destination.objects.filter(pk=destination.pk).first()
        if not before or before.url != destination.url:
            destination.service = apprise_client.service_of(destination.url)
        if destination.pool:
            lookup.find(destination.pool)
        changed = [
            name for name in _SETTINGS if not before or getattr(before, name) != getattr(destination, name)
        ]
        if not changed:
            return
        # Only the settings: the workers write the other fields meanwhile.
        destination.save(update_fields=changed if before else None)
        if before and "url" in changed:
            row = Destination.objects.filter(pk=destination.pk)
            row.update(next_try_at=Now(), turn=F("turn") + 1, failures=0, last_error="")
        shown = {name: "(secret)" if name == "url" else getattr(destination, name) for name in changed}
        summary = f"{'Changed' if before else 'Added'} the alert destination {destination.name}"
        events.record("alert.destination", summary, actor=actor, data=shown)


def remove(destination: Destination, *, actor: str) -> None:
    with events.changing():
        if Destination.objects.filter(pk=destination.pk).delete()[0]:
            events.record(
                "alert.destination", f"Removed the alert destination {destination.name}", actor=actor
            )


def send_test(destination: Destination, *, actor: str) -> str:
    """Why it has not arrived, or "". It waits for the destination, so call it outside any transaction."""
    body = f"A test of the destination {destination.name}, sent by {actor}. Nothing is wrong."
    fault = apprise_client.send(destination.url, Message("Reflector: test", body, "info"))
    with events.changing():
        if not fault:
            # It is mended, so what waits need not sit out its pause.
            Destination.objects.filter(pk=destination.pk, failures__gt=0).update(next_try_at=Now())
        summary = f"Tested the alert destination {destination.name}: {fault or 'it took the message'}"
        events.record("alert.destination", summary, actor=actor)
    return fault
