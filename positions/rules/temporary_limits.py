"""A temporary limit stands in for one figure of a pool's limits. The Lua ends it by the same rule."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Annotated, Any, NamedTuple

from msgspec import Meta
from msgspec.structs import replace

from common.errors import Refused
from common.shapes import AmountOrZero, Label, Name, Strict, convert
from positions.rules.fills.fill_terms import check_date
from positions.rules.limits import BY_SETTING, Limits

Time = Annotated[datetime, Meta(tz=True)]


class Moment(NamedTuple):
    """The business date follows the clock only through a roll, so each is given."""

    at: datetime
    day: date


class End(NamedTuple):
    until: datetime
    last_date: date | None = None


class TemporaryLimit(Strict, kw_only=True):
    """It ends at `until`, or with the roll out of `last_date` if that comes first.

    `subject` is the currency or basket. `seconds` is the window of an order rate.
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


def holding(temporary: Iterable[TemporaryLimit] | None, now: Moment) -> list[TemporaryLimit]:
    return [one for one in temporary or () if one.holds(now)]


def laid_over(limits: Any, temporary: Iterable[TemporaryLimit]) -> Any:
    for one in temporary:
        given = getattr(limits, one.limit)
        patch = BY_SETTING[one.limit].patch(given, one.subject, Decimal(one.value), one.seconds)
        changed = convert({one.limit: given | patch if isinstance(given, dict) else patch}, Limits)
        limits = replace(limits, **{one.limit: getattr(changed, one.limit)})
    return limits


def lasting_figure(limits: Any, setting: str, subject: str) -> Any:
    return BY_SETTING[setting].figures(getattr(limits, setting), [subject]).get(subject)


def check(limits: Any, temporary: Sequence[TemporaryLimit]) -> None:
    if len({one.figure for one in temporary}) < len(temporary):
        raise Refused("names a limit twice", "temporary")
    for place, one in enumerate(temporary):
        try:
            _check_one(limits, one)
        except Refused as refused:
            raise Refused(refused.message, f"temporary[{place}].{refused.field}") from None


def _check_one(limits: Any, one: TemporaryLimit) -> None:
    if (limit := BY_SETTING.get(one.limit)) is None:
        raise Refused("is not a known limit", "limit")
    if one.subject not in limit.figures(getattr(limits, one.limit), [one.subject]):
        raise Refused(f"there is no such {limit.row}" if limit.row else "this limit has none", "subject")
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


def not_named(temporary: Iterable[TemporaryLimit], patch: Mapping[str, Any]) -> list[TemporaryLimit]:
    """Those whose figure a merge patch of the limits leaves out."""

    def is_named(one: TemporaryLimit) -> bool:
        given = patch[one.limit]
        return not (one.subject and isinstance(given, dict)) or one.subject in given

    return [one for one in temporary if one.limit not in patch or not is_named(one)]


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
