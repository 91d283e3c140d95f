"""SMTP with a bound on a whole mail. EMAIL_TIMEOUT bounds only each read, and a server can trickle."""

import socket
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from smtplib import SMTP
from typing import Any

from django.conf import settings
from django.core.mail import EmailMessage
from django.core.mail.backends import smtp


class EmailBackend(smtp.EmailBackend):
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
