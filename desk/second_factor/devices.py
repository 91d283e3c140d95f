"""A login's authenticator and recovery codes. Each change is in the event log."""

import base64
import hashlib
import math
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.contrib.auth.models import User
from django.db import transaction
from django.utils import timezone
from django_otp.plugins.otp_static.models import StaticDevice, StaticToken
from django_otp.plugins.otp_totp.models import TOTPDevice

from common import alerts, events
from common.errors import Conflict, Refused

RECOVERY_CODES = 10
GUESSED = "SECOND_FACTOR_GUESSED"
GUESSES_BEFORE_ALERT = 5

_IS_FROM_APP = re.compile("[0-9]{6}").fullmatch
_WRONG = "this code is wrong, or has been used"


def enrolment_of(login: Any) -> str | None:
    """It differs each time that the login enrols, so a session can say which one it has passed."""
    number = TOTPDevice.objects.filter(user=login, confirmed=True).values_list("pk", flat=True).first()
    return None if number is None else str(number)


def new_key() -> str:
    return secrets.token_hex(20)


def address_for_app(login: User, key: str) -> str:
    return str(TOTPDevice(user=login, key=key).config_url)


def enrol(login: User, key: str, code: str) -> tuple[str, list[str]]:
    """`code` proves that the app has the key. Returns the enrolment, and recovery codes to show once."""
    with _turn_of(login):
        if enrolment_of(login):
            raise Conflict("this login has a second factor already")
        device = TOTPDevice.objects.create(user=login, name="app", key=key)
        if not device.verify_token(_bare(code)):
            raise Refused("this code is wrong; check the clock of the device", "code")
        codes = _replace_recovery_codes(login)
        _record(f"Set up a second factor for the login {login}", _actor(login))
    return str(device.pk), codes


def verify(login: User, code: str) -> str:
    """Use up a code of either kind, and return the enrolment. Each wrong one doubles the wait for the next.

    Call it outside any transaction, whose rollback would forget the wrong one.
    """
    code = _bare(code)
    is_from_app = bool(_IS_FROM_APP(code))
    with _turn_of(login):
        enrolment = enrolment_of(login)
        device = (TOTPDevice if is_from_app else StaticDevice).objects.filter(user=login).first()
        if not (enrolment and device):
            raise Refused("this login has no second factor", "code")
        is_allowed, why = device.verify_is_allowed()
        if not is_allowed:
            seconds = math.ceil((why["locked_until"] - timezone.now()).total_seconds())
            raise Refused(f"after a wrong code, wait {max(1, seconds)} s more", "code")
        if device.verify_token(code if is_from_app else _digest(code)):
            if not is_from_app:
                left = recovery_codes_left(login)
                _record(f"The login {login} used a recovery code, and has {left} left", _actor(login))
            return enrolment
        if device.throttling_failure_count == GUESSES_BEFORE_ALERT:
            message = f"{GUESSES_BEFORE_ALERT} wrong codes in a row for the login {login}"
            alerts.raise_alert(GUESSED, f"{message}, whose password may be known", subject=str(login))
    raise Refused(_WRONG, "code")


def recovery_codes_left(login: User) -> int:
    return int(StaticToken.objects.filter(device__user=login).count())


def renew_recovery_codes(login: User) -> list[str]:
    with _turn_of(login):
        codes = _replace_recovery_codes(login)
        _record(f"Made new recovery codes for the login {login}", _actor(login))
    return codes


def remove(login: User, *, actor: str = "") -> bool:
    """Whether it had a second factor. Sessions that passed it end."""
    with _turn_of(login):
        StaticDevice.objects.filter(user=login).delete()
        had_one = bool(TOTPDevice.objects.filter(user=login).delete()[0])
        if had_one:
            _record(f"Removed the second factor of the login {login}", actor or _actor(login))
    return had_one


@contextmanager
def _turn_of(login: User) -> Iterator[None]:
    """One request at a time, or two could spend one code, and many could guess at once."""
    with transaction.atomic():
        User.objects.select_for_update(no_key=True).get(pk=login.pk)
        yield


def _replace_recovery_codes(login: User) -> list[str]:
    StaticDevice.objects.filter(user=login).delete()
    device = StaticDevice.objects.create(user=login, name="recovery")
    codes = [base64.b32encode(secrets.token_bytes(10)).decode().lower() for _ in range(RECOVERY_CODES)]
    StaticToken.objects.bulk_create(StaticToken(device=device, token=_digest(code)) for code in codes)
    return ["-".join(re.findall("....", code)) for code in codes]


def _digest(code: str) -> str:
    """All that is stored. A code has 80 random bits, and the column has room for 96."""
    return base64.b64encode(hashlib.sha256(code.encode(errors="replace")).digest()[:12]).decode()


def _bare(code: str) -> str:
    return re.sub(r"[\s-]", "", code).lower()


def _actor(login: User) -> str:
    return f"login:{login.get_username()}"


def _record(summary: str, actor: str) -> None:
    events.record("logins.second_factor", summary, actor=actor)
