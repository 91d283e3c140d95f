"""Loads what the rules of a fill need to know of the settings."""

from collections.abc import Collection, Iterable
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
from django.db.models import Q
from django.utils import timezone

from common.postgres import statements
from common.postgres.statements import Call, Prepared
from positions import outbox
from positions.models import Credential, Pool
from positions.pools import lookup
from positions.rules.fills.fill_book import Report
from positions.rules.fills.fill_terms import FillContext, Owner
from rates import table

_READ = Prepared(
    "read_settings",
    "bigint[], bigint[], text[], text[], text[]",
    f"""SELECT json_build_array(
        (SELECT date FROM positions_businessdate WHERE id = 1),
        ARRAY(SELECT json_build_array(id, name, expiry, path,
                  (SELECT four_eyes FROM positions_pool WHERE id = pool.path[1]), ARRAY(
                  SELECT json_build_array(id, venue) FROM positions_credential WHERE user_id = pool.id))
              FROM positions_pool pool WHERE id = ANY($1) AND expiry <> ''),
        ARRAY(SELECT json_build_array(tree, {outbox.END_OF_CHAIN}) FROM unnest($2) AS t (tree)),
        ARRAY(SELECT json_build_array(name, id) FROM positions_pool WHERE name = ANY($3)),
        ARRAY(SELECT json_build_array(
                  code, decimals, rate::text, settlement_days, non_deliverable, carry_percent::text)
              FROM rates_currency WHERE code = ANY($4)),
        ARRAY(SELECT json_build_array(currency_id, date) FROM positions_holiday WHERE currency_id = ANY($4)),
        ARRAY(SELECT digest FROM common_apikey WHERE digest = ANY($5) AND revoked_at IS NULL))::text""",
)


class _Currency(NamedTuple):
    code: str
    decimals: int
    rate: Decimal
    settlement_days: int | None
    non_deliverable: bool | None
    carry_percent: Decimal | None


class BookingSettings(msgspec.Struct, array_like=True):
    today: date
    users: list[tuple[int, str, str, tuple[int, ...], bool, list[tuple[int, str]]]]
    tree_ends: list[tuple[int, int]]
    scopes: list[tuple[str, int]]
    currencies: list[_Currency]
    holidays: frozenset[tuple[str, date]]
    valid_keys: frozenset[str]

    def seen_from(self, scope: str) -> FillContext:
        """`scope` is the caller's pool, if it has one."""
        top, by_name, by_credential = dict(self.scopes).get(scope), {}, {}
        for user_id, name, expiry, path, four_eyes, credentials in self.users:
            venues = {venue for _, venue in credentials}
            # With one venue there is no doubt which is meant, and a file that names it finds the same fill.
            sole_venue = venues.pop() if len(venues) == 1 else ""
            by_name[name] = Owner(
                user_id, name, expiry, sole_venue, not scope or top in path, path, four_eyes
            )
            for number, venue in credentials:
                by_credential[number] = by_name[name]._replace(venue=venue)
        decimals = {one.code: one.decimals for one in self.currencies}
        rates = {one.code: one.rate for one in self.currencies}
        lags = {(one.code, days) for one in self.currencies if (days := one.settlement_days) is not None}
        terms = {one.code: (one.non_deliverable, one.carry_percent) for one in self.currencies}
        dates = self.holidays, frozenset(lags), terms
        return FillContext(by_name, by_credential, decimals, rates, *dates, timezone.now(), table.rates_at)


decode = msgspec.json.Decoder(BookingSettings).decode


def reading(
    users: Iterable[int],
    trees: Iterable[int],
    scopes: Iterable[str],
    currencies: Iterable[str],
    keys: Iterable[str],
) -> Call:
    """`decode` takes the result. `keys` are the digests of those to vouch for."""
    return Call(_READ, [list(some) for some in (users, trees, scopes, currencies, keys)])


def load(*, scope: str = "") -> FillContext:
    """Of every user and currency."""
    users = Pool.objects.exclude(expiry="").values_list("pk", flat=True)
    (found,) = statements.run(reading(users, (), [scope], table.current_decimals(), ()))
    return decode(found).seen_from(scope)


class UserLocation(NamedTuple):
    user_id: int
    tree: int


# A user's name or a credential's id -> where it was last found. It only says which turn to take.
_places: dict[str | int, UserLocation] = {}


def place_key(report: Report) -> str | int:
    return report.credential_id if report.credential_id is not None else report.user or ""


def places(keys: Collection[str | int]) -> dict[str | int, UserLocation]:
    """Leaves out what does not exist."""
    found = {key: place for key in keys if (place := _places.get(key))}
    if missing := [key for key in keys if key not in found]:
        spelt = {key: lookup.stored_name(key) for key in missing if isinstance(key, str)}
        users = {user.name: user for user in Pool.objects.filter(~Q(expiry=""), name__in=spelt.values())}
        credentials = Credential.objects.filter(pk__in=[key for key in missing if isinstance(key, int)])
        rows: list[Any] = [
            *((key, users[name].pk, users[name].path) for key, name in spelt.items() if name in users),
            *credentials.values_list("pk", "user", "user__path"),
        ]
        found |= {key: UserLocation(user_id, path[0]) for key, user_id, path in rows}
        _places.update(found)
    return found


def have_moved(expected: dict[str | int, UserLocation], known: FillContext) -> bool:
    """If so, they are looked up anew next time."""
    for key, place in expected.items():
        owner = known.named(key) if isinstance(key, str) else known.by_credential.get(key)
        if owner is None or (owner.id, owner.path[0]) != place:
            _places.clear()
            return True
    return False
