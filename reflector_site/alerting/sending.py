"""Each destination's alerts leave in a thread of its own, in order, and at least once."""

import logging
import threading
from datetime import timedelta

from django.db import connection, transaction
from django.db.models import Exists, F, OuterRef
from django.db.models.functions import Now

from common import alerts, events
from common.commands import explain
from common.postgres import timeouts
from reflector_site.alerting import carrier, rules
from reflector_site.alerting.models import Delivery, Destination

log = logging.getLogger(__name__)

FAILING = "DESTINATION_FAILING"
FAILURES_BEFORE_ALERT = 5
ALERTS_PER_MESSAGE = 50
GIVE_UP_AFTER = timedelta(hours=24)
# Longer than any send. A turn whose worker has died is taken again after it.
TURN = timedelta(seconds=30)


def start_due() -> list[threading.Thread]:
    """It waits for no destination."""
    in_use = Destination.objects.filter(enabled=True)
    if in_use.exists():
        carrier.load()  # Now, so that the first alert does not wait for it.
    _give_up_old()
    due = in_use.filter(Exists(Delivery.objects.filter(destination=OuterRef("pk"))), next_try_at__lte=Now())
    threads = [
        threading.Thread(target=_serve, args=[number], daemon=True)
        for number in due.values_list("pk", flat=True)
    ]
    for thread in threads:
        thread.start()
    return threads


def _serve(number: int) -> None:
    try:
        while _take_turn(number):
            pass
    except timeouts.AWAY as error:
        log.warning("Alerts wait: %s", explain(error))
    finally:
        connection.close()


def _take_turn(number: int) -> bool:
    """Send one message. Returns whether to go on."""
    with transaction.atomic():
        due = Destination.objects.filter(pk=number, enabled=True, next_try_at__lte=Now())
        destination = due.select_for_update(skip_locked=True).first()
        waiting = Delivery.objects.filter(destination=number).select_related("alert").order_by("pk")
        if destination is None or not (some := list(waiting[:ALERTS_PER_MESSAGE])):
            return False
        due.update(next_try_at=Now() + TURN, turn=F("turn") + 1)
    # Destinations that hang must not use up the worker's connections.
    connection.close()
    lines = [rules.Line(d.alert.raised_at, d.alert.code, d.alert.level, d.alert.message) for d in some]
    fault = carrier.send(destination.url, rules.compose(lines))
    with transaction.atomic():
        # Unless it has been changed, or taken by another worker, since.
        mine = Destination.objects.filter(pk=number, turn=destination.turn + 1)
        if not fault:
            mine.update(next_try_at=Now(), failures=0, last_error="", last_sent_at=Now())
            Delivery.objects.filter(pk__in=[delivery.pk for delivery in some]).delete()
            return True
        failures = destination.failures + 1
        if mine.update(next_try_at=Now() + rules.pause_after(failures), failures=failures, last_error=fault):
            log.warning("Alerts to %s wait: %s", destination.name, fault)
            if failures == FAILURES_BEFORE_ALERT:
                message = f"Alerts do not reach {destination.name}: {fault}"
                alerts.raise_alert(FAILING, message, subject=destination.name)
    return False


def _give_up_old() -> None:
    """Or one alert that a service never takes would keep all later ones from it."""
    old = Delivery.objects.filter(queued_at__lt=Now() - GIVE_UP_AFTER)
    for number in set(old.values_list("destination", flat=True)):
        with transaction.atomic():
            count, _ = old.filter(destination=number).delete()
            name = Destination.objects.filter(pk=number).values_list("name", flat=True).first()
            if count and name:
                summary = f"Gave up sending {count} alert(s) to {name}"
                events.record("alert.undelivered", summary, actor="reflector")
