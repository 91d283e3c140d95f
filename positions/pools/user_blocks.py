"""What keeps a user from trading while its orders or its position are not known."""

from collections.abc import Sequence

from django.utils import timezone

from common import events
from positions.models import Pool
from positions.pools.change_log import CHANGED


def set_resync(users: Sequence[Pool], required: bool, *, summary: str, actor: str, reason: str = "") -> None:
    with events.changing():
        # Answers given before a second loss say nothing of it.
        Pool.objects.filter(pk__in=[user.pk for user in users]).update(resynced_by=[])
        if required:
            newly = Pool.objects.filter(pk__in=[user.pk for user in users], resync_required=False)
            newly.update(resync_asked_at=timezone.now())
        _set_flag("resync_required", users, required, summary, actor, reason)


def set_fill_unbooked(
    users: Sequence[Pool], flag: bool, *, summary: str, actor: str, reason: str = ""
) -> None:
    """While a user has a fill that could not be booked, its position is unknown and it cannot trade."""
    _set_flag("fill_unbooked", users, flag, summary, actor, reason)


def _set_flag(name: str, users: Sequence[Pool], flag: bool, summary: str, actor: str, reason: str) -> None:
    with events.changing():
        rows = Pool.objects.filter(pk__in=[user.pk for user in users], **{name: not flag})
        if ids := list(rows.values_list("pk", flat=True)):
            rows.update(**{name: flag})
            events.record(
                CHANGED,
                summary,
                actor=actor,
                reason=reason,
                pool=users[0].name if len(users) == 1 else "",
                data={"pools": ids, "reshaped": [], name: flag},
                for_runtime=True,
            )
