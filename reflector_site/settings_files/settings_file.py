"""The settings file: currencies, rates, holidays, pools and venues in one document."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

import msgspec

from common import events, strict_json
from common.amounts import DECIMALS
from common.errors import Refused
from common.postgres.locks import one_view
from common.shapes import CurrencyCode, Number, Strict, convert, to_json_data
from fix import venues
from fix.definitions import VenueDefinition
from positions import calendar
from positions.models import Pool
from positions.pools import change_plan, changes, lookup
from positions.rules.pool_definition import PoolDefinition
from rates import built_in, fat_finger, forward_terms, settlement_lags, table
from rates.models import Currency
from reflector_site.settings_files import later_changes
from reflector_site.settings_files.later_changes import Note

MAX_BYTES = 64 * 2**20


class CurrencyDefinition(Strict):
    rate: Number
    decimals: Annotated[int, msgspec.Meta(ge=0, le=DECIMALS)] | None = None
    # Left out, it stays as it is. Null puts back the usual lag.
    settlement_days: (
        Annotated[int, msgspec.Meta(ge=0, le=settlement_lags.MAX_DAYS)] | msgspec.UnsetType | None
    ) = msgspec.UNSET
    # Likewise.
    non_deliverable: bool | msgspec.UnsetType | None = msgspec.UNSET
    carry_percent: forward_terms.CarryPercent | msgspec.UnsetType | None = msgspec.UNSET
    quoted_per: int | None = None

    def __post_init__(self) -> None:
        if self.quoted_per not in (None, *fat_finger.QUOTED_PER):
            raise ValueError(f"quoted_per is a power of ten, from 1 to {max(fat_finger.QUOTED_PER)}")


class SnapshotState(Strict):
    """What a snapshot holds beyond the settings. `settings apply` ignores it."""

    revision: Annotated[int, msgspec.Meta(ge=0, le=2**62)]
    rates_version: Annotated[int, msgspec.Meta(ge=0, le=2**62)]
    confirmed_at: dict[str, Annotated[datetime, msgspec.Meta(tz=True)]]


class Document(Strict):
    format: Literal[1]
    revision: Annotated[int, msgspec.Meta(ge=0, le=2**62)] | None = None  # at which it was exported
    snapshot: SnapshotState | None = None
    currencies: dict[CurrencyCode, CurrencyDefinition] = {}
    rates: dict[str, Any] = {}
    holidays: dict[CurrencyCode, list[date]] = {}
    pools: list[PoolDefinition] = []
    venues: list[VenueDefinition] = []


def parse(data: bytes) -> Document:
    document: Document = convert(strict_json.loads(data), Document)
    return document


def render(document: Document) -> bytes:
    return msgspec.json.format(msgspec.json.encode(to_json_data(document)), indent=2) + b"\n"


def export(*, as_snapshot: bool = False) -> Document:
    with one_view():
        currencies = list(Currency.objects.all())
        document = Document(
            format=1,
            currencies={row.code: _definition(row) for row in currencies},
            pools=[lookup.definition(pool) for pool in lookup.with_details(Pool.objects.order_by("path"))],
            venues=list(venues.stored().values()),
        )
        for code, day in sorted(calendar.added_holidays()):
            document.holidays.setdefault(code, []).append(day)
        if as_snapshot:
            confirmed_at = {row.code: row.confirmed_at for row in currencies}
            document.snapshot = SnapshotState(events.settings_revision(), table.version(), confirmed_at)
        else:
            document.revision = events.settings_revision()
    return document


def apply(
    document: Document, *, actor: str, overwrite: bool = False, note: Note = lambda text: None
) -> changes.Applied:
    """Create or replace what the document lists, all or nothing.

    Unless told to overwrite them, an export leaves newer rates, and whatever was tightened since.
    What it leaves is told to `note`.
    """
    rates: dict[str, Any] = {code: currency.rate for code, currency in document.currencies.items()}
    if both := rates.keys() & document.rates.keys():
        raise Refused(f"{min(both)} is also given under currencies", "rates")
    with events.changing():
        rates, decimals, units = rates | document.rates, decimals_of(document), quoted_per_of(document)
        pools = change_plan.with_credential_ids(change_plan.as_spelt(document.pools))
        modes, terms = {pool.name: pool.mode for pool in pools}, forward_terms_of(document)
        if document.revision is not None and not overwrite:
            redefined = {*decimals.items() - table.current_decimals().items()}
            redefined |= units.items() - table.current_quoted_per().items()
            rates = later_changes.rates_to_apply(rates, dict(redefined), document.revision, note)
            pools = later_changes.pools_to_apply(pools, document.revision, note)
            terms = later_changes.forward_terms_to_apply(terms, document.revision, note)
        if rates:
            decimals = {code: decimals[code] for code in decimals.keys() & rates.keys()}
            table.update(rates, decimals=decimals, quoted_per=units, actor=actor).require()
        settlement_lags.change(lags_of(document), actor=actor)
        forward_terms.change(terms, actor=actor)
        calendar.set_holidays(document.holidays, actor=actor)
        venues.apply(document.venues, actor=actor)
        return changes.apply(pools, actor=actor, stated_modes=modes)


def _definition(row: Currency) -> CurrencyDefinition:
    terms = {name: getattr(row, name) for name in ("settlement_days", *forward_terms.SETTINGS)}
    stated = {name: value for name, value in terms.items() if value is not None}
    units = row.quoted_per if row.quoted_per > 1 else None
    return CurrencyDefinition(Number(row.rate), row.decimals, quoted_per=units, **stated)


def forward_terms_of(document: Document, *, unstated: Any = msgspec.UNSET) -> dict[str, dict[str, Any]]:
    """A setting that the document leaves out is left out, unless `unstated` gives it a value."""

    def terms(currency: CurrencyDefinition) -> dict[str, Any]:
        given = {name: getattr(currency, name) for name in forward_terms.SETTINGS}
        given = {name: unstated if value is msgspec.UNSET else value for name, value in given.items()}
        return {name: value for name, value in given.items() if value is not msgspec.UNSET}

    return {code: terms(currency) for code, currency in document.currencies.items()}


def lags_of(document: Document) -> dict[str, int | None]:
    stated = {code: currency.settlement_days for code, currency in document.currencies.items()}
    return {code: days for code, days in stated.items() if days is not msgspec.UNSET}


def quoted_per_of(document: Document) -> dict[str, int]:
    return {
        code: currency.quoted_per for code, currency in document.currencies.items() if currency.quoted_per
    }


def decimals_of(document: Document) -> dict[str, int]:
    known = built_in.UNPRICED | table.current_decimals()
    return {
        code: known.get(code, DECIMALS) if currency.decimals is None else currency.decimals
        for code, currency in document.currencies.items()
    }
