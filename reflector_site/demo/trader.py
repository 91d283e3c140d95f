"""What a simulated trader orders. It leans against what it holds, so its position stays bounded."""

from collections.abc import Mapping
from decimal import Decimal
from random import Random
from typing import NamedTuple

from reflector_client.messages import Side

MAX_LIVE_ORDERS = 3

_EDGE = Decimal("0.001")
_PRICE_STEP = Decimal("0.00001")


class Trader(NamedTuple):
    """It trades each asset of `lots` against USD, in multiples of the lot."""

    user: str
    expiry: str
    lots: dict[str, Decimal]
    order_usd: int

    @property
    def limits(self) -> dict[str, int]:
        """Far enough from its usual trading that it raises no alert."""
        return {"exposure": 20 * self.order_usd, "single_order": 25 * self.order_usd}


class PlannedOrder(NamedTuple):
    asset: str
    side: Side
    quantity: Decimal
    price: Decimal


TRADERS = (
    Trader("algo-fx", "settlement", dict.fromkeys(("EUR", "GBP", "AUD"), Decimal(1000)), 250_000),
    Trader("algo-crypto", "evergreen", {"BTC": Decimal("0.0001"), "ETH": Decimal("0.001")}, 50_000),
)


def wish(
    trader: Trader, net: Mapping[str, Decimal], rates: Mapping[str, Decimal], chance: Random
) -> PlannedOrder | None:
    """None if none of its assets has a rate. It never adds to a holding that is worth two full orders."""
    if not (assets := [asset for asset in trader.lots if asset in rates]):
        return None
    asset = chance.choice(assets)
    held_usd = net.get(asset, 0) * rates[asset]
    side: Side = "buy" if held_usd < chance.randint(-2 * trader.order_usd, 2 * trader.order_usd) else "sell"
    # It wins while it is behind and loses while it is ahead, or its dollars would drift without bound.
    is_ahead = sum(amount * rates.get(code, 0) for code, amount in net.items()) > 0
    price = rates[asset] * (1 + _EDGE if is_ahead == (side == "buy") else 1 - _EDGE)
    quantity = usual_quantity(trader, asset, rates[asset], chance)
    return PlannedOrder(asset, side, quantity, max(price.quantize(_PRICE_STEP), _PRICE_STEP))


def usual_quantity(trader: Trader, asset: str, price: Decimal, chance: Random) -> Decimal:
    return _in_lots(trader, asset, chance.randint(trader.order_usd // 5, trader.order_usd) / price)


def too_large(trader: Trader, usual: PlannedOrder, chance: Random) -> PlannedOrder:
    """Over its exposure limit whatever it holds, and at times over its limit per order too."""
    usd = chance.randint(23 * trader.order_usd, 30 * trader.order_usd)
    return usual._replace(quantity=_in_lots(trader, usual.asset, usd / usual.price))


def _in_lots(trader: Trader, asset: str, quantity: Decimal) -> Decimal:
    return max(Decimal(1), quantity // trader.lots[asset]) * trader.lots[asset]
