"""What keeps a user from trading while its orders or its position are not known."""

from collections.abc import Sequence

from django.utils import timezone

from common import events
from positions.models import Pool
from positions.pools import versions
from positions.pools.change_log import CHANGED

_WORDS = {
    ("resync_required", True): "must resync",
    ("resync_required", False): "may trade without a resync",
    ("fill_unbooked", True): "has a fill that could not be booked",
    ("fill_unbooked", False): "has no unbooked fill any more",
}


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
        if found := dict(rows.values_list("pk", "name")):
            rows.update(**{name: flag})
            event = events.record(
                CHANGED,
                summary,
                actor=actor,
                reason=reason,
                pool=users[0].name if len(users) == 1 else "",
                data={"pools": list(found), "reshaped": [], name: flag},
                for_runtime=True,
            )
            if name == "resync_required":
                versions.record(found, event.seq)
            each = found.values() if len(users) > 1 else ()
            events.record_parts(
                event, [events.Part(one, f"{one} {_WORDS[name, flag]}", {name: flag}) for one in each]
            )
