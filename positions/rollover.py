"""The end of the business day. The fill table says what leaves; the runtime then follows the log."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

from django.utils import timezone

from common import events
from common.amounts import plain
from common.errors import Refused
from common.models import Event
from common.postgres import timeouts
from positions import calendar, outbox
from positions.fills.fill_sums import of_the_day, totals
from positions.models import BusinessDate, DayEnd, Fill, Pool
from positions.rules.fills.postings import Part, PostingContent
from positions.rules.fills.totals import Total, to_rows
from positions.runtime.formats import layout
from rates import table

ROLLED = outbox.ROLLED

# A mistyped year must not run for hours, nor expire everything.
MAX_FORCED_DAYS = 366


@dataclass(frozen=True)
class Roll:
    to: date
    leaving: list[Total]


def roll(to: date | None = None, *, force: bool = False, actor: str) -> Iterator[Roll]:
    """Roll one day at a time up to `to`, by default the clock's date. A date is rolled into only once."""
    target = _target(to, force)
    while True:
        with timeouts.long_timeouts(), events.changing():
            # Read under the lock: another worker may just have done this day.
            today = calendar.today()
            if today >= target:
                return
            opening = {code: plain(rate) for code, rate in table.current_rates().items()}
            rates_version = table.version()
            outbox.keep_fills_out()
            done = _plan(today + timedelta(days=1))
            BusinessDate.objects.update(date=done.to, rolled_at=timezone.now(), opening_rates=opening)
            early = done.to > calendar.date_by_clock()
            event = events.record(
                ROLLED,
                f"Rolled from {today} to {done.to}" + (", forced ahead of the clock" if early else ""),
                actor=actor,
                data={
                    "from": str(today),
                    "to": str(done.to),
                    "forced": early,
                    "updates": to_rows(done.leaving),
                },
                for_runtime=True,
            )
            # The closes are made from this afterwards, while fills go on.
            DayEnd.objects.create(
                date=today, seq=event.seq, at=event.at, rates=opening, rates_version=rates_version
            )
            outbox.append(_by_tree(event), event.seq)
        yield done


def _by_tree(event: Event) -> dict[int, PostingContent]:
    """What the logged roll asks of each tree. A date's fills count for its settlement all through it."""
    pools = {pk: (name, tuple(path)) for pk, name, path in Pool.objects.values_list("pk", "name", "path")}
    trees = {layout.DIRECTORY, *(path[0] for _, path in pools.values())}
    to, opening = date.fromisoformat(event.data["to"]), calendar.opening_rates()
    contents = {tree: PostingContent(parts=[Part()], rolls_to=to, opening_rates=opening) for tree in trees}

    def content_of(user_id: int) -> PostingContent:
        content = contents[pools[user_id][1][0]]
        content.users[user_id] = pools[user_id]
        return content

    for total in map(Total.from_row, event.data["updates"]):
        content_of(total.user_id).parts[0].totals.append(
            total.negated()._replace(settle_date=None, expires_on=to)
        )
    for ahead in of_the_day(Fill.objects.filter(validity=True), to):
        content_of(ahead.user_id).opening_turnover.append(ahead)
    return contents


def preview(to: date | None = None) -> list[Roll]:
    """What would leave; if no roll is due, at the next one."""
    today = calendar.today()
    target = _target(to, force=True) if to else max(calendar.date_by_clock(), today + timedelta(days=1))
    return [_plan(today + timedelta(days=ahead + 1)) for ahead in range((target - today).days)]


def _plan(to: date) -> Roll:
    return Roll(to, totals(Fill.objects.filter(validity=True, expires_on=to), to))


def _target(to: date | None, force: bool) -> date:
    due = calendar.date_by_clock()
    if to and to > due and not force:
        raise Refused(f"the clock has only reached the business date {due}; --force rolls ahead of it")
    if to and (to - due).days > MAX_FORCED_DAYS:
        raise Refused(f"{to} is more than {MAX_FORCED_DAYS} days ahead of the clock")
    return to or due
