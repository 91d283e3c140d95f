"""The fields of an order, as a trader writes them."""

from fix.protocol.messages import timestamp


def order_fields(
    order_id: str, side: str, quantity: object, symbol: str, price: object = None
) -> dict[str, object]:
    """Without a price it is a market order."""
    terms = {
        "55": symbol,
        "54": 1 if side == "buy" else 2,
        "38": quantity,
        "40": 2 if price else 1,
        "44": price,
    }
    return {"11": order_id, "21": 1, **terms, "60": timestamp()}
