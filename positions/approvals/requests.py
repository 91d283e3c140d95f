"""Requests that wait for a second person: making and closing them."""

import hashlib
from datetime import timedelta
from typing import Any

import msgspec
from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from common import api_keys, events, names
from common.access import login_id
from common.models import ApiKey, Event
from common.shapes import to_json_data
from positions.models import Approval

LIFETIME = timedelta(hours=24)


def pending() -> QuerySet[Approval]:
    return Approval.objects.filter(status=Approval.Status.PENDING)


def ask(
    kind: Approval.Kind,
    terms: Any,
    lines: list[str],
    *,
    actor: str,
    reason: str,
    pool: str = "",
    scope: str = "",
) -> Approval:
    """Asked again while it waits, it is the same request. It takes no lock, so a booking may hold its own."""
    terms = to_json_data(terms)
    digest = hashlib.sha256(
        msgspec.json.encode([kind.value, terms, actor, scope], order="sorted")
    ).hexdigest()
    asked = {"kind": kind, "terms": terms, "lines": lines, "pool": pool, "reason": reason}
    asker = {"asked_by": actor, "askers_names": sorted(names_of(actor)), "scope": scope}
    with transaction.atomic():
        lapse_old()
        request, is_new = pending().get_or_create(digest=digest, defaults=asked | asker)
        if is_new:
            _record(request, "asked", f"Asked for approval, as {request}", actor, reason)
    return request


def names_of(actor: str) -> set[str]:
    """Two actors are one person if they share any of these.

    A login, a key and a shell user of one name are. So is a login with the keys that it made, whose tokens
    it was shown, and with itself under a new name.
    """
    kind, _, name = actor.partition(":")
    found, login = {_name_of(actor)}, login_id(actor)
    if kind == "key" and (key := ApiKey.objects.filter(name=name).last()):
        made = Event.objects.filter(kind=api_keys.CREATED, data__key=key.pk, actor__startswith="login:")
        found.update(map(_name_of, made.values_list("actor", flat=True)))
        login = key.made_by
    return found | {f"login:{login}"} if login else found


def _name_of(actor: str) -> str:
    kind, _, name = actor.partition(":")
    return f"name:{names.canonical(name or kind).casefold()}"


def close(request: Approval, status: Approval.Status, *, actor: str, remark: str) -> None:
    """Of one that is no longer pending, nothing changes."""
    with transaction.atomic():
        outcome = {"status": status, "decided_at": timezone.now(), "decided_by": actor, "remark": remark}
        if pending().filter(pk=request.pk).update(**outcome):
            _record(request, status.value, f"{status.label}: {request} of {request.asked_by}", actor, remark)
    request.refresh_from_db()


def lapse(request: Approval, why: str) -> None:
    close(request, Approval.Status.LAPSED, actor="reflector", remark=why)


def lapse_old() -> None:
    for request in pending().filter(asked_at__lte=timezone.now() - LIFETIME):
        lapse(request, f"nobody approved it within {LIFETIME // timedelta(hours=1)} hours")


def _record(request: Approval, what: str, summary: str, actor: str, reason: str) -> None:
    data = {"approval": request.pk, "asked_by": request.asked_by, "lines": request.lines}
    event = events.record(
        f"approval.{what}",
        f"{summary}: {request.summary}",
        actor=actor,
        reason=reason,
        pool=request.pool,
        data=data,
    )
    of_pools = request.terms.get("changes", ()) if not request.pool else ()
    parts = []
    for name in of_pools:
        lines = [line for line in request.lines if line.startswith(f"{name}: ")]
        parts.append(events.Part(name, f"{summary}: {'; '.join(lines)}", data | {"lines": lines}))
    events.record_parts(event, parts)
