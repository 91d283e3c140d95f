"""A temporary limit stands in for one figure of a pool's limits. The Lua ends it by the same rule."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import combinations, product
from typing import Annotated, Any, NamedTuple

from msgspec import Meta
from msgspec.structs import replace

from common.errors import Refused
from common.shapes import AmountOrZero, Label, Name, Strict, convert
from positions.rules.fills.fill_terms import check_date
from positions.rules.limits import BY_SETTING, Limits, is_given

Time = Annotated[datetime, Meta(tz=True)]

_FOR_EVER = datetime.max.replace(tzinfo=UTC)


class Moment(NamedTuple):
    """The business date follows the clock only through a roll, so each is given."""

    at: datetime
    day: date


class End(NamedTuple):
    until: datetime
    last_date: date | None = None


class TemporaryLimit(Strict, kw_only=True):
    """It ends at `until`, or with the roll out of `last_date` if that comes first.

    `subject` is the currency or basket. `seconds` is the window of an order rate. Of several for one
    figure, the first that has not ended holds.
    """

    limit: Name
    subject: Label = ""
    value: AmountOrZero
    seconds: int | None = None
    until: Time
    last_date: date | None = None

    @property
    def figure(self) -> tuple[str, str]:
        return self.limit, self.subject

    def holds(self, now: Moment) -> bool:
        return now.at < self.until and (self.last_date is None or now.day <= self.last_date)

    def outlasts(self, other: "TemporaryLimit") -> bool:
        return self.until >= other.until and (self.last_date or date.max) >= (other.last_date or date.max)


def holding(temporary: Iterable[TemporaryLimit] | None, now: Moment) -> list[TemporaryLimit]:
    return [one for one in temporary or () if one.holds(now)]


def in_force(temporary: Iterable[TemporaryLimit], now: Moment) -> list[TemporaryLimit]:
    """One for each figure."""
    first: dict[tuple[str, str], TemporaryLimit] = {}
    for one in holding(temporary, now):
        first.setdefault(one.figure, one)
    return list(first.values())


def moments(temporary: Iterable[TemporaryLimit], now: Moment) -> list[Moment]:
    """One for each set of them that can be in force from now on."""
    ahead = holding(temporary, now)
    times = {now.at, *(one.until for one in ahead)}
    days = {now.day, *(one.last_date + timedelta(days=1) for one in ahead if one.last_date)}
    return [Moment(*pair) for pair in product(times, days)]


def laid_over(limits: Any, temporary: Iterable[TemporaryLimit]) -> Any:
    for one in reversed(list(temporary)):
        given = getattr(limits, one.limit)
        patch = BY_SETTING[one.limit].patch(given, one.subject, Decimal(one.value), one.seconds)
        changed = convert({one.limit: given | patch if isinstance(given, dict) else patch}, Limits)
        limits = replace(limits, **{one.limit: getattr(changed, one.limit)})
    return limits


def lasting_figure(limits: Any, setting: str, subject: str) -> Any:
    return BY_SETTING[setting].figures(getattr(limits, setting), [subject]).get(subject)


def check(limits: Any, temporary: Sequence[TemporaryLimit]) -> None:
    if any(
        first.figure == later.figure and first.outlasts(later) for first, later in combinations(temporary, 2)
    ):
        raise Refused("names a limit twice, and the second would never hold", "temporary")
    for place, one in enumerate(temporary):
        try:
            _check_one(limits, one)
        except Refused as refused:
            raise Refused(refused.message, f"temporary[{place}].{refused.field}") from None


def _check_one(limits: Any, one: TemporaryLimit) -> None:
    if (limit := BY_SETTING.get(one.limit)) is None:
        raise Refused("is not a known limit", "limit")
    if one.subject not in limit.figures(getattr(limits, one.limit), [one.subject]):
        raise Refused(
            f"there is no such {limit.label.lower()}" if limit.row else "this limit has none", "subject"
        )
    if limit.number is None and one.value != int(one.value):
        raise Refused("a count is a whole number", "value")
    if (one.seconds is None) == limit.has_window:
        raise Refused("is required" if limit.has_window else "is only for an order rate", "seconds")
    if one.last_date:
        check_date(one.last_date, "last_date")
    try:
        laid_over(limits, [one])
    except Refused as refused:
        raise Refused(refused.message, "value") from None


def in_order(temporary: Iterable[TemporaryLimit]) -> list[TemporaryLimit]:
    """As they are stored: in UTC, and in the whole milliseconds of Redis' clock."""

    def stored(until: datetime) -> datetime:
        check_date(until.date(), "until")
        return until.astimezone(UTC).replace(microsecond=until.microsecond // 1000 * 1000)

    return sorted((replace(one, until=stored(one.until)) for one in temporary), key=lambda one: one.figure)


def outlasting(temporary: Iterable[TemporaryLimit], before: Any, after: Any) -> list[TemporaryLimit]:
    """Those whose lasting figure stays. A new one must hold from the next order, so it ends the others."""

    def lasting(limits: Any, one: TemporaryLimit) -> Any:
        return lasting_figure(limits, *one.figure) if one.subject else getattr(limits, one.limit)

    return [one for one in temporary if lasting(before, one) == lasting(after, one)]


def after_patch(
    temporary: Sequence[TemporaryLimit],
    before: Any,
    after: Any,
    patch: Mapping[str, Any],
    *,
    is_lasting: bool,
) -> list[TemporaryLimit]:
    """Those that a merge patch of the limits leaves: a figure that changes ends its temporary value.

    Whoever names one figure also expects no more than that to pass, or with an end, just that.
    """

    def is_overruled(one: TemporaryLimit) -> bool:
        if one.limit not in patch or not BY_SETTING[one.limit].is_named(patch[one.limit], one.subject):
            return False
        return not is_lasting or _is_higher(one, laid_over(before, [one]), before)

    return [one for one in outlasting(temporary, before, after) if not is_overruled(one)]


def _is_higher(one: TemporaryLimit, limits: Any, than: Any) -> bool:
    old = getattr(than, one.limit)
    return is_given(than, one.limit) and BY_SETTING[one.limit].loosens(old, getattr(limits, one.limit))


def lower_of(
    old: tuple[Any, Sequence[TemporaryLimit]],
    new: tuple[Any, Sequence[TemporaryLimit]],
    figure: tuple[str, str],
    now: Moment,
) -> tuple[Any, list[TemporaryLimit]]:
    """Each is lasting limits with temporary ones. Gives the old limits with one figure lowered to the new
    wherever that is lower, and the steps in which that figure then goes.
    """
    base, steps = old[0], []
    if figure[1] not in BY_SETTING[figure[0]].figures(getattr(base, figure[0]), [figure[1]]):
        return base, []
    for was, asked in product(_steps(*old, figure, now), _steps(*new, figure, now)):
        is_lower = asked and not _is_higher(
            asked, laid_over(base, [asked]), laid_over(base, [was] if was else [])
        )
        lower, both = asked if is_lower else was, [one for one in (was, asked) if one]
        if lower:
            dates = [one.last_date for one in both if one.last_date]
            steps.append(
                replace(lower, until=min(one.until for one in both), last_date=min(dates, default=None))
            )
    lasting = laid_over(base, [one for one in steps if one.until == _FOR_EVER])
    return lasting, _without_idle(lasting, [one for one in steps if one.until < _FOR_EVER], now)


def _steps(
    limits: Any, temporary: Sequence[TemporaryLimit], figure: tuple[str, str], now: Moment
) -> list[TemporaryLimit | None]:
    """The last is the lasting figure, or None if there is none."""
    (setting, subject), value, last = figure, lasting_figure(limits, *figure), None
    if value is not None:
        seconds = getattr(limits, setting).seconds if BY_SETTING[setting].has_window else None
        last = TemporaryLimit(
            limit=setting, subject=subject, value=AmountOrZero(value), seconds=seconds, until=_FOR_EVER
        )
    return [*(one for one in holding(temporary, now) if one.figure == figure), last]


def _without_idle(lasting: Any, steps: list[TemporaryLimit], now: Moment) -> list[TemporaryLimit]:
    times = moments(steps, now)

    def course(some: list[TemporaryLimit]) -> list[Any]:
        return [laid_over(lasting, in_force(some, moment)) for moment in times]

    wanted = course(steps)
    for place in reversed(range(len(steps))):
        if course(fewer := steps[:place] + steps[place + 1 :]) == wanted:
            steps = fewer
    return steps


def asked_for(lasting: Any, patched: Any, patch: Mapping[str, Any], end: End) -> list[TemporaryLimit]:
    """The figures of a merge patch, to hold until `end`. `patched` are the lasting limits with it applied."""
    found = []
    for setting, stated in patch.items():
        limit, given = BY_SETTING[setting], getattr(patched, setting)
        figures = limit.figures(given, stated if isinstance(stated, dict) else ())
        if not figures or None in figures.values():
            raise Refused("a temporary limit needs a value", f"limits.{setting}")
        found += [
            TemporaryLimit(
                limit=setting,
                subject=subject,
                value=AmountOrZero(figure),
                seconds=given.seconds if limit.has_window else None,
                **end._asdict(),
            )
            for subject, figure in figures.items()
        ]
    if laid_over(lasting, found) != patched:
        raise Refused("only the figures of the baskets that there are can be temporary", "limits.baskets")
    return [one for one in found if laid_over(lasting, [one]) != lasting]
