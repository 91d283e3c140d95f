"""When Postgres has lost what the runtime had applied, as in a failover to an asynchronous standby."""

from collections.abc import Collection
from datetime import timedelta

from django.db.models import Max
from django.utils import timezone

from common import alerts, events
from common.models import Alert, Event
from positions.models import Pool
from positions.pools import changes
from positions.rules import modes
from positions.rules.modes import Mode
from positions.runtime import heads

CODE = "DATABASE_BEHIND"

# Events commit a little out of order, and the nodes' clocks differ.
_MARGIN = timedelta(minutes=1)


def stop(trees: Collection[int]) -> None:
    """Their positions are about to be rebuilt without the lost fills, so a person must let them go on."""
    if not (roots := list(Pool.objects.filter(pk__in=trees))):
        return
    found = heads.read([root.pk for root in roots])
    with events.changing():
        for root in roots:
            head = found[root.pk]
            kept = Event.objects.filter(seq__lte=max(head.fills_seq, head.settings_seq)).order_by("-seq")
            since = (kept[:1].aggregate(at=Max("at"))["at"] or timezone.now()) - _MARGIN
            message = (
                f"The database has gone back behind the runtime, and {root.name} is locked. Send its fills "
                f"from {since:%Y-%m-%d %H:%M} UTC on again, repeat any change made since, and then unlock it"
            )
            alerts.raise_alert(CODE, message, pool=root.name)
            if modes.strictness(root.mode) < modes.strictness(Mode.LOCKED):
                changes.amend(root.name, {"mode": Mode.LOCKED.value}, actor="reflector", reason=message)


def stopped() -> dict[str, str]:
    """The mode of each pool whose alert is still open."""
    names = Alert.objects.filter(code=CODE, acknowledged_at=None).values("pool")
    return dict(Pool.objects.filter(name__in=names).values_list("name", "mode"))
