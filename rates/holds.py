"""Currencies whose rate is known to be wrong. While one is held, no order may raise a position in it."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from django.utils import timezone

from common import events
from rates.models import RateHold

HELD = "rates.held"
RELEASED = "rates.released"


class Cause(NamedTuple):
    reason: str
    markets: tuple[tuple[str, str], ...]  # exchange and symbol of those that contradict the table


def current() -> dict[str, Cause]:
    rows = RateHold.objects.values_list("currency", "reason", "markets")
    return {code: Cause(reason, tuple(map(tuple, markets))) for code, reason, markets in rows}


def codes() -> set[str]:
    return set(RateHold.objects.values_list("currency", flat=True))


def place(causes: Mapping[str, Cause], *, actor: str) -> None:
    """A currency that is held already only gets the new cause."""
    with events.changing():
        for code, cause in sorted(causes.items()):
            values = {"reason": cause.reason, "markets": cause.markets}
            _, is_new = RateHold.objects.update_or_create(
                values, values | {"since": timezone.now()}, currency_id=code
            )
            if is_new:
                summary = f"Held the rate of {code}: {cause.reason}"
                events.record(HELD, summary, actor=actor, data={"currency": code}, for_runtime=True)


def release(currencies: Collection[str], *, actor: str, reason: str) -> None:
    with events.changing():
        for code in sorted(codes().intersection(currencies)):
            RateHold.objects.filter(currency=code).delete()
            summary, data = f"Ended the hold on {code}", {"currency": code}
            events.record(RELEASED, summary, actor=actor, reason=reason, data=data, for_runtime=True)
