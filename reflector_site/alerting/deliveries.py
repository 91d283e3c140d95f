"""Each destination's alerts leave in a thread of its own, in order, and at least once."""

import logging
from concurrent.futures import Future
from datetime import timedelta
from functools import partial

from django.db import connection, transaction
from django.db.models import Exists, F, OuterRef
from django.db.models.functions import Now

from common import alerts, events
from common.commands import explain
from common.concurrency.threads import Threads
from common.models import Alert
from common.postgres import timeouts
from positions.models import Pool
from reflector_site.alerting import apprise_client, rules
from reflector_site.alerting.models import Delivery, Destination

log = logging.getLogger(__name__)

FAILING = "DESTINATION_FAILING"
FAILURES_BEFORE_ALERT = 5
ALERTS_PER_MESSAGE = 50
GIVE_UP_AFTER = timedelta(hours=24)
# Longer than any send. A turn whose worker has died is taken again after it.
TURN = timedelta(seconds=30)

_destinations = Threads("alert destination")


def queue(alert: Alert) -> None:
    """In the transaction that raises it, so that none is missed."""
    filters = list(Destination.objects.filter(enabled=True).values_list("pk", "codes", "pool"))
    path = _path_of(alert.pool) if alert.pool and any(pool for *_, pool in filters) else set()
    Delivery.objects.bulk_create(
        Delivery(destination_id=number, alert=alert)
        for number, codes, pool in filters
        if rules.is_wanted(codes, pool, alert.code, path)
    )


def _path_of(pool: str) -> set[str]:
    ids = Pool.objects.filter(name=pool).values_list("path", flat=True).first() or []
    return {pool, *Pool.objects.filter(pk__in=ids).values_list("name", flat=True)}


def start_due() -> list[Future[None]]:
    """It waits for no destination."""
    in_use = Destination.objects.filter(enabled=True)
    if in_use.exists():
        apprise_client.load()  # Now, so that the first alert does not wait for it.
    _give_up_old()
    due = in_use.filter(Exists(Delivery.objects.filter(destination=OuterRef("pk"))), next_try_at__lte=Now())
    return [_destinations.start(partial(_serve, number)) for number in due.values_list("pk", flat=True)]


def _serve(number: int) -> None:
    try:
        while _take_turn(number):
            pass
    except timeouts.AWAY as error:
        log.warning("Alerts wait: %s", explain(error))
    except Exception:
        log.exception("Alerts to destination %d were not sent", number)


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
    fault = apprise_client.send(destination.url, rules.compose(lines))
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
