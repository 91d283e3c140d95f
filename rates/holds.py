"""Currencies whose rate is known to be wrong. While one is held, no order may raise a position in it."""

from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import NamedTuple

from django.utils import timezone

from common import events
from common.amounts import plain
from rates import fat_finger
from rates.models import RateHold

HELD = "rates.held"
RELEASED = "rates.released"
REPRICED = "rates.hold_repriced"
CHANGES = {HELD, RELEASED, REPRICED}

_SAME_PRICE = Decimal("1.01")


class Cause(NamedTuple):
    reason: str
    markets: tuple[tuple[str, str], ...]  # exchange and symbol of those that contradict the table
    price: Decimal | None = None  # in USD, by the feeds

    def is_like(self, other: "Cause") -> bool:
        """A reason quotes a price, which moves all the time. Every tree is told of a new one."""
        if self.price and other.price:
            return self.markets == other.markets and fat_finger.within(_SAME_PRICE, self.price, other.price)
        return self.markets == other.markets and not self.price


def current() -> dict[str, Cause]:
    rows = RateHold.objects.values_list("currency", "reason", "markets", "price")
    return {code: Cause(reason, tuple(map(tuple, markets)), price) for code, reason, markets, price in rows}


def codes() -> set[str]:
    return set(RateHold.objects.values_list("currency", flat=True))


def place(causes: Mapping[str, Cause], *, actor: str) -> None:
    """A currency that is held already only gets the new cause."""
    with events.changing():
        for code, cause in sorted(causes.items()):
            price = cause.price
            values = {"reason": cause.reason, "markets": cause.markets, "price": price}
            was = RateHold.objects.filter(currency=code).first()
            RateHold.objects.update_or_create(values, values | {"since": timezone.now()}, currency_id=code)
            if not was or was.price != price:
                summary = f"{'Still holding' if was else 'Held'} the rate of {code}: {cause.reason}"
                data = {"currency": code, "price": price and plain(price)}
                events.record(REPRICED if was else HELD, summary, actor=actor, data=data, for_runtime=True)


def release(currencies: Collection[str], *, actor: str, reason: str) -> None:
    with events.changing():
        for code in sorted(codes().intersection(currencies)):
            RateHold.objects.filter(currency=code).delete()
            summary, data = f"Ended the hold on {code}", {"currency": code}
            events.record(RELEASED, summary, actor=actor, reason=reason, data=data, for_runtime=True)
