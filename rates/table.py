"""The reference table. Admin, API, files and the price worker all change it through `update`."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal, NamedTuple

import msgspec
from django.db.models import F, Max
from django.utils import timezone

from common import events
from common.amounts import parse_number, plain, rounded
from common.errors import Refused
from common.hooks import Hook
from common.postgres.locks import one_view
from rates import built_in, fat_finger, holds
from rates.models import Currency, RateSnapshot

APPLIED = "rates.applied"
CONFIRMED = "rates.confirmed"
IGNORED = "rates.ignored"
# A day of the feeds' old updates, as one event.
FOLDED = "rates.folded"

# It outlasts a long weekend.
OLD_AGE = timedelta(days=4)

_MAX_REASONS = 100
_BUILT_IN = "built in"


class ForcedRates(NamedTuple):
    new: Mapping[str, Decimal]
    old: Mapping[str, Decimal]
    # Those that change.
    decimals: Mapping[str, int]
    quoted_per: Mapping[str, int]


# Also takes the actor and the reason. Gives the number of the request, if a second person must approve.
ask_to_force = Hook[[ForcedRates, str, str], int | None]()


class RateTable(msgspec.Struct):
    reserve: str
    version: int
    rates: dict[str, str]
    confirmed_at: dict[str, datetime]


class RateUpdate(msgspec.Struct, omit_defaults=True):
    """`pending`: it is forced, and waits for a second person as the request `approval`."""

    outcome: Literal["applied", "unchanged", "ignored", "pending"]
    version: int
    reasons: list[str]
    approval: int | None = None

    @property
    def notice(self) -> str:
        return f"Forcing waits for a second person, as request {self.approval}."

    def require(self) -> "RateUpdate":
        """For callers to whom an ignored update is an error."""
        if self.outcome == "ignored":
            raise Refused(f"the rates are refused: {'; '.join(self.reasons)}")
        return self


def version() -> int:
    return RateSnapshot.objects.aggregate(newest=Max("version"))["newest"] or 0


def current_rates() -> dict[str, Decimal]:
    return dict(Currency.objects.values_list("code", "rate"))


def rates_at(moment: datetime) -> dict[str, Decimal]:
    """The table as it was then; or the oldest that is kept, if that is later."""
    tables = RateSnapshot.objects.values_list("rates", flat=True)
    found = tables.filter(taken_at__lte=moment).order_by("-taken_at").first() or tables.order_by("pk").first()
    return {code: Decimal(rate) for code, rate in (found or {}).items()}


def current_decimals() -> dict[str, int]:
    return dict(Currency.objects.values_list("code", "decimals"))


def current_quoted_per() -> dict[str, int]:
    return dict(Currency.objects.values_list("code", "quoted_per"))


def read() -> RateTable:
    with one_view():
        rows = list(Currency.objects.all())
        return RateTable(
            reserve=fat_finger.RESERVE,
            version=version(),
            rates={row.code: plain(row.rate) for row in rows},
            confirmed_at={row.code: row.confirmed_at for row in rows},
        )


def update(
    proposed: Mapping[str, object],
    *,
    actor: str,
    source: str = "",
    force: bool = False,
    reason: str = "",
    decimals: Mapping[str, int] | None = None,
    quoted_per: Mapping[str, int] | None = None,
    confidence: Mapping[str, str] | None = None,
    is_approved: bool = False,
) -> RateUpdate:
    """Take the rates whole or not at all. Naming a currency in `decimals` adds it, or sets its decimals.

    `quoted_per` is set with them. Only the price worker gives `confidence`.
    A forced rate ends its currency's hold.
    """
    if force and not reason.strip():
        raise Refused("a forced update needs a reason", "reason")
    with events.changing():
        old, stored_units = current_rates(), current_quoted_per()
        joining = (built_in.UNPRICED.keys() & proposed.keys()) - old.keys()
        decimals = {code: built_in.UNPRICED[code] for code in joining} | dict(decimals or {})
        units = {code: per for code, per in (quoted_per or {}).items() if per != stored_units.get(code, 1)}
        faults = fat_finger.faults(
            old, proposed, new_codes=decimals, quoted_per=stored_units | units, force=force
        )
        if reasons := faults[:_MAX_REASONS]:
            summary = f"Ignored a rate update: {'; '.join(reasons[:3])}"
            events.record(IGNORED, summary, actor=actor, reason=reason, data={"reasons": reasons})
            return RateUpdate("ignored", version(), reasons)
        new = {code: parse_number(value) for code, value in proposed.items()}
        if force and not is_approved:
            forced = ForcedRates(new, old, dict(decimals.items() - current_decimals().items()), units)
            if request := ask_to_force(forced, actor, reason):
                return RateUpdate("pending", version(), [], request)
        now = timezone.now()
        if fat_finger.is_noise(old, new) and not units and decimals.items() <= current_decimals().items():
            Currency.objects.filter(code__in=new).update(confirmed_at=now)
            _note_first_rates(new)
            summary = f"Confirmed {_counted(new)} as fresh"
            events.record(CONFIRMED, summary, actor=actor, data={"currencies": sorted(new)}, for_runtime=True)
            done = RateUpdate("unchanged", version(), [])
        else:
            number = _store(
                new, decimals, units, dict.fromkeys(new, now), actor=actor, source=source or actor
            )
            _announce(
                f"{'Forced' if force else 'Set'} {_counted(new)}",
                new,
                number,
                actor,
                reason,
                old if force else None,
            )
            done = RateUpdate("applied", number, [])
        _note_confidence(new, confidence or {})
        if force:
            holds.release(new, actor=actor, reason=reason)
        return done


def restore(
    table: RateTable, decimals: Mapping[str, int], quoted_per: Mapping[str, int], *, actor: str
) -> None:
    """Put back a table that was stored. Each of its moves passed the guard when it was made."""
    with events.changing():
        if reasons := fat_finger.faults(
            current_rates(), table.rates, new_codes=decimals, quoted_per=quoted_per, force=True
        ):
            raise Refused("; ".join(reasons))
        new = {code: Decimal(text) for code, text in table.rates.items()}
        # Restoring is no sign that a rate is fresh.
        confirmed_at = {code: table.confirmed_at.get(code, built_in.PUBLISHED_AT) for code in new}
        number = _store(
            new, decimals, quoted_per, confirmed_at, actor=actor, source=actor, at_least=table.version
        )
        _note_confidence(new, {})
        _announce(f"Restored {_counted(new)}", new, number, actor, "")


def seed() -> None:
    """Give a new database the built-in values."""
    if not Currency.objects.exists():
        with events.changing():
            confirmed_at = dict.fromkeys(built_in.RATES, built_in.PUBLISHED_AT)
            _store(built_in.RATES, built_in.DECIMALS, {}, confirmed_at, actor="reflector", source=_BUILT_IN)


def _store(
    new: Mapping[str, Decimal],
    decimals: Mapping[str, int],
    quoted_per: Mapping[str, int],
    confirmed_at: Mapping[str, datetime],
    *,
    actor: str,
    source: str,
    at_least: int = 0,
) -> int:
    decimals, quoted_per = {**current_decimals(), **decimals}, {**current_quoted_per(), **quoted_per}
    Currency.objects.bulk_create(
        [
            Currency(
                code=code,
                decimals=decimals[code],
                quoted_per=quoted_per.get(code, 1),
                rate=rounded(rate, fat_finger.RATE_DECIMALS),
                confirmed_at=confirmed_at[code],
                source=source,
            )
            for code, rate in new.items()
        ],
        update_conflicts=True,
        unique_fields=["code"],
        update_fields=["decimals", "quoted_per", "rate", "confirmed_at", "source"],
    )
    if source != _BUILT_IN:
        _note_first_rates(new)
    rates = {code: plain(rate) for code, rate in current_rates().items()}
    return RateSnapshot.objects.create(version=max(version() + 1, at_least), actor=actor, rates=rates).version


def _note_first_rates(new: Mapping[str, Decimal]) -> None:
    Currency.objects.filter(code__in=new, first_rate=None).update(first_rate=F("rate"))


def _note_confidence(new: Mapping[str, Decimal], confidence: Mapping[str, str]) -> None:
    for level in {confidence.get(code, "") for code in new}:
        codes = [code for code in new if confidence.get(code, "") == level]
        Currency.objects.filter(code__in=codes).exclude(confidence=level).update(confidence=level)


def _announce(
    summary: str,
    new: Mapping[str, Decimal],
    number: int,
    actor: str,
    reason: str,
    old: Mapping[str, Decimal] | None = None,
) -> None:
    """`old` is for a forced update, whose audit outlives the snapshots."""
    data = {"version": number, "rates": {code: plain(rate) for code, rate in new.items()}}
    if old:
        data["old"] = {code: plain(old[code]) for code in new if code in old}
    events.record(
        APPLIED, summary, actor=actor, reason=reason, data=data, for_runtime=True, changes_settings=True
    )


def _counted(rates: Mapping[str, Decimal]) -> str:
    if len(rates) > 3:
        return f"{len(rates)} rates"
    return ", ".join(f"{code} {plain(rate)}" for code, rate in rates.items())
