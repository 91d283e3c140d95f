"""Settings in the form in which the runtime holds them."""

from datetime import date
from decimal import Decimal
from typing import Any

import msgspec

from common.amounts import EXACT, plain
from common.shapes import to_json_data
from positions.models import Mode, Pool
from positions.models.pools import NOP_LIMITS, USD_LIMITS, VOLATILITY_DECIMALS
from positions.pools import lookup
from positions.runtime.messages import to_limbs
from rates.fat_finger import RATE_DECIMALS
from rates.models import Currency


class Entry(msgspec.Struct, frozen=True, array_like=True):
    """Where a pool stands in its tree."""

    name: str
    expiry: str
    path: tuple[int, ...]
    path_names: tuple[str, ...]


class Flag(msgspec.Struct, array_like=True):
    path_names: tuple[str, ...]
    unplugged: bool
    resync_required: bool


class StoredRate(msgspec.Struct, array_like=True):
    rate: Decimal
    digits: str
    confirmed_ms: int
    decimals: int


decode_entry = msgspec.json.Decoder(Entry).decode
decode_flag = msgspec.json.Decoder(Flag).decode
decode_table = msgspec.json.Decoder(dict[str, StoredRate]).decode
decode_holidays = msgspec.json.Decoder(frozenset[tuple[str, date]]).decode


def text(value: object) -> str:
    return msgspec.json.encode(value).decode()


def table_text() -> str:
    return text(
        {
            row.code: [plain(row.rate), _digits(row.rate, RATE_DECIMALS), _ms(row.confirmed_at), row.decimals]
            for row in Currency.objects.all()
        }
    )


def flag_text(pool: Pool, path_names: tuple[str, ...]) -> str:
    unplugged = pool.mode == Mode.UNPLUGGED
    return (
        text(Flag(path_names, unplugged, pool.resync_required)) if unplugged or pool.resync_required else ""
    )


def rules_text(pool: Pool) -> str:
    """What lua/limits.lua reads. It holds no null, which Lua would take for a value."""
    definition = lookup.definition(pool)
    limits = definition.limits
    cents = {name: _digits(limit, 2) for name in USD_LIMITS if (limit := getattr(limits, name)) is not None}
    optional: dict[str, Any] = {
        "live_orders": limits.live_orders,
        "order_rate": limits.order_rate,
        "heartbeat_seconds": pool.heartbeat_seconds,
        "heartbeat_set_at": pool.heartbeat_set_at and _ms(pool.heartbeat_set_at),
        "max_rate_age_seconds": pool.max_rate_age_seconds,
        "resync_required": pool.resync_required or None,
        "fill_unbooked": pool.fill_unbooked or None,
    }
    given = {name: value for name, value in optional.items() if value is not None}
    others = (given, definition.volatility, limits.currency, limits.baskets, "daily_settlement" in cents)
    return text(
        {
            "name": pool.name,
            "mode": pool.mode,
            "has_nop": any(name in cents for name in NOP_LIMITS),
            # Without any, a check needs only the pool's packed limits.
            "has_extras": any(others) or pool.mode != Mode.NORMAL,
            "cents": cents,
            "volatility": {
                code: [float(factor), _digits(factor, VOLATILITY_DECIMALS)]
                for code, factor in definition.volatility.items()
            },
            "currency": {code: to_limbs(limit) for code, limit in limits.currency.items()},
            "baskets": [
                {"name": basket.name, "currencies": basket.currencies, "cents": _digits(basket.limit, 2)}
                for basket in limits.baskets
            ],
            "alert_levels": pool.alert_levels,
            **given,
            # For readers: a position is shown with the very limits that it is checked against.
            "definition": text(to_json_data(msgspec.structs.replace(definition, credentials=[]))),
        }
    )


def _digits(value: Decimal, decimals: int) -> str:
    return str(int(value.scaleb(decimals, EXACT)))


def _ms(moment: Any) -> int:
    return int(moment.timestamp() * 1000)
