"""When temporary limits end. The runtime reverts them by itself; here the settings and the log follow."""

from datetime import UTC, datetime

from django.utils import timezone
from msgspec.structs import replace

from common import events
from common.errors import Refused
from common.shapes import convert
from positions import calendar
from positions.models import Pool
from positions.pools import change_log, change_plan, lookup
from positions.rules.temporary_limits import End, Moment, TemporaryLimit
from positions.runtime import heads


def until_the_roll() -> End:
    """When it is due, also if no worker makes it. One that is overdue does not count."""
    day = max(calendar.today(), calendar.date_by_clock())
    return End(calendar.end_of(day), day)


def until(moment: datetime) -> End:
    if moment <= timezone.now():
        raise Refused("must be in the future", "until")
    return End(moment)


def drop_ended() -> None:
    having = Pool.objects.filter(temporary__isnull=False)
    if not (stored := list(having.values_list("pk", "path__0", "temporary"))):
        return
    # By the clock of each tree's own shard, or a lower limit might end early.
    clocks, today = heads.clocks({tree for _, tree, _ in stored}), calendar.today()
    for number, tree, found in stored:
        if tree not in clocks:
            continue
        now = Moment(datetime.fromtimestamp(clocks[tree], UTC), today)
        if not all(_stays(one, now) for one in convert(found, list[TemporaryLimit])):
            with events.changing():
                pools = map(lookup.definition, having.filter(pk=number))
                wanted = [
                    replace(pool, temporary=[one for one in pool.temporary or () if _stays(one, now)])
                    for pool in pools
                ]
                change_log.commit(
                    change_plan.plan(wanted), actor="reflector", reason="A temporary limit ended."
                )


def _stays(one: TemporaryLimit, now: Moment) -> bool:
    """One that ends with the day stays on record until the roll, whose close is measured against it."""
    return one.holds(now) or (one.last_date == now.day and one.until == calendar.end_of(now.day))
