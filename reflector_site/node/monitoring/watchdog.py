"""The alert that orders get 503. It runs beside the worker's tasks, since those need Redis to start."""

import logging
import threading
import time
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial

from django.db import connection
from django.utils import timezone
from redis.exceptions import RedisError

from common import alerts
from common.commands import EXPECTED_ERRORS, explain
from common.concurrency.threads import Threads
from common.models import Alert
from common.outages import outage
from common.postgres import timeouts
from reflector_site.alerting import apprise_client, deliveries, mail, rules
from reflector_site.alerting.models import Destination
from reflector_site.node.background import broker
from reflector_site.node.monitoring import readiness

log = logging.getLogger(__name__)

CODE = "OUTAGE"
# A restart or a rebuild that is over sooner wakes nobody.
GRACE = timedelta(seconds=5)
_ROUND_SECONDS = 1


class Watchdog:
    def __init__(self) -> None:
        self._since: datetime | None = None
        self._is_raised = self._is_sent_directly = False
        self._urls: list[str] = []
        self._senders = Threads("outage alert")

    def look(self) -> None:
        problems = _problems()
        if not problems:
            self._since, self._is_raised, self._is_sent_directly = None, False, False
            self._note_destinations()
            return
        self._since = self._since or timezone.now()
        if timezone.now() - self._since < GRACE:
            return
        message = f"Since {self._since:%Y-%m-%d %H:%M:%S} UTC {problems}"
        try:
            self._raise_once(message, self._since)
            deliveries.start_due()
        except timeouts.AWAY:
            self._send_directly(message)
        else:
            if not self._senders.under_way("mail"):
                self._senders.start(_mail, "mail")

    def _raise_once(self, message: str, since: datetime) -> None:
        # Another worker may have been first.
        if not (self._is_raised or Alert.objects.filter(code=CODE, raised_at__gte=since).exists()):
            log.error("%s", message)
            alerts.raise_alert(CODE, message)
        self._is_raised = True

    def _note_destinations(self) -> None:
        with suppress(*timeouts.AWAY):
            rows = Destination.objects.filter(enabled=True).values_list("url", "codes", "pool")
            self._urls = [url for url, codes, pool in rows if rules.is_wanted(codes, pool, CODE, ())]

    def _send_directly(self, message: str) -> None:
        """With Postgres away too, as on a full disk, there is one try at the destinations last seen."""
        if self._is_sent_directly:
            return
        self._is_sent_directly, message = True, f"{message}. Postgres cannot be used either"
        log.error("%s", message)
        composed = rules.compose([rules.Line(timezone.now(), CODE, None, message)])
        for url in self._urls:
            self._senders.start(partial(apprise_client.send, url, composed))
        self._senders.start(lambda: mail.send([Alert(message=message)]))


def start() -> None:
    threading.Thread(target=_watch, daemon=True, name="watchdog").start()


def _watch() -> None:
    watchdog = Watchdog()
    while True:
        time.sleep(_ROUND_SECONDS)
        try:
            watchdog.look()
        except Exception:
            log.exception("The watchdog failed")
        finally:
            connection.close()


def _problems() -> str:
    if problems := readiness.of_orders()[1]:
        return f"orders get 503: {'; '.join(problems)}"
    try:
        broker.check()
    except RedisError as error:
        return f"no scheduled task runs, since the task queues' {outage(error)}"
    return ""


def _mail() -> None:
    try:
        mail.mail_new_alerts()
    except EXPECTED_ERRORS as error:
        log.warning("Alerts by mail wait: %s", explain(error))
        time.sleep(5)
