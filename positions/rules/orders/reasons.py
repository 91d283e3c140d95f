from collections.abc import Container, Iterable

from msgspec import Struct


class Reason(Struct, omit_defaults=True, frozen=True):
    """Why an order is rejected. `subject` is the currency, basket or settlement date concerned.

    `peak_date` is the first date with that `value`, if the limit would be broken only on a coming date.
    """

    code: str
    pool: str | None = None
    limit: str | None = None
    value: str | None = None
    subject: str | None = None
    detail: str | None = None
    peak_date: str | None = None


# Their subjects are the pool's own: the name of its basket, and a currency that it holds.
_TELLING = ("BASKET", "RATE_STALE")


def from_below(reason: Reason, *, is_confidential: bool) -> Reason:
    """Without the name and the figures of its pool."""
    subject = None if is_confidential and reason.code in _TELLING else reason.subject
    return Reason(reason.code, subject=subject, detail="at a pool above yours")


def keeping_confidence(reasons: Iterable[Reason], visible: Container[str]) -> list[Reason]:
    return [
        one if one.pool is None or one.pool in visible else from_below(one, is_confidential=True)
        for one in reasons
    ]
