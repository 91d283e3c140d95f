"""Alerts by mail, to the addresses in REFLECTOR_ALERT_EMAILS."""

import socket
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from smtplib import SMTP
from typing import Any

from django.conf import settings
from django.core.mail import EmailMessage, send_mail
from django.core.mail.backends import smtp

from common.errors import Unavailable
from common.models import Alert
from common.postgres import timeouts
from common.postgres.locks import Lock, holding

MAX_PER_MAIL = 200


def mail_new_alerts() -> int:
    """Send what is new as one mail. Alerts are marked afterwards, so a failed send is tried again."""
    with timeouts.long_timeouts(), holding(Lock.MAIL):
        new = list(Alert.objects.filter(mailed=False).order_by("id")[:MAX_PER_MAIL])
        send(new)
        Alert.objects.filter(pk__in=[alert.pk for alert in new]).update(mailed=True)
    return len(new)


def send(alerts: Sequence[Alert]) -> None:
    if alerts and settings.ALERT_EMAILS:
        # Users' text goes in the body only, never in a header.
        subject = f"Reflector: {len(alerts)} new alert{'s' * (len(alerts) > 1)}"
        body = "\n".join(f"{alert.raised_at:%Y-%m-%d %H:%M:%S} UTC  {alert.message}" for alert in alerts)
        try:
            send_mail(subject, body, None, settings.ALERT_EMAILS)
        except OSError as error:
            raise Unavailable(f"the mail server cannot be used: {error}") from None


class EmailBackend(smtp.EmailBackend):
    """With a bound on a whole mail. EMAIL_TIMEOUT bounds only each read, and a server can trickle."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._deadlines = ExitStack()

    @property
    def connection_class(self) -> type[SMTP]:
        deadlines = self._deadlines

        class Bounded(SMTP):
            def _get_socket(self, host: str, port: int, timeout: float) -> socket.socket:
                line = socket.create_connection((host, port), timeout)
                # A copy, since STARTTLS takes the original over.
                copy = deadlines.enter_context(line.dup())
                timer = threading.Timer(settings.EMAIL_WHOLE_SECONDS, _hang_up, [copy])
                timer.daemon = True
                timer.start()
                deadlines.callback(timer.cancel)
                return line

        return Bounded

    def send_messages(self, email_messages: Sequence[EmailMessage]) -> int:
        with self._deadlines:
            return super().send_messages(email_messages)


def _hang_up(line: socket.socket) -> None:
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)
