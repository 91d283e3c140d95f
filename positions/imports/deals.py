"""A deal as blotters and FIX state it: symbol, side, quantity and price."""

import re
from collections.abc import Container, Mapping
from decimal import Decimal

from common.amounts import MAX_AMOUNT, parse_amount, plain
from common.errors import Refused
from positions.rules import legs

SWAP = "this is a swap, which is never booked as one leg; import its near and far legs as two fills"
LEG_FIELDS = ("buy_ccy", "buy_amt", "sell_ccy", "sell_amt")

_BETWEEN = re.compile(r"\s*[/.:\-]\s*|\s+")
_MAX_SYMBOL_LENGTH = 40
_LOWEST_PRICE = 1 / MAX_AMOUNT


def split_symbol(symbol: str, currencies: Container[str]) -> tuple[str, str]:
    """Base and quote of EUR/USD, EUR-USD, EUR.USD or EURUSD."""
    if not symbol:
        raise Refused("is required", "symbol")
    text = symbol.upper()
    readings = [_BETWEEN.split(text)]
    if len(readings[0]) == 1:
        cuts = range(1, min(len(text), _MAX_SYMBOL_LENGTH))
        readings = [[text[:cut], text[cut:].removeprefix("_")] for cut in cuts]
    pairs = [codes for codes in readings if len(codes) == 2 and all(code in currencies for code in codes)]
    if len(pairs) > 1:
        raise Refused(f"{symbol!r} could be {' or '.join(map('/'.join, pairs))}; write the slash", "symbol")
    if not pairs or pairs[0][0] == pairs[0][1]:
        raise Refused(f"{symbol!r:.70} is not a pair of known currencies, such as EUR/USD", "symbol")
    return pairs[0][0], pairs[0][1]


def deal_legs(
    symbol: str, side: str, quantity: Decimal, price: Decimal, dealt: str, decimals: Mapping[str, int]
) -> dict[str, object]:
    """A fill's four fields. `side` and `quantity` refer to the dealt currency, by default the base."""
    base, quote = split_symbol(symbol, decimals)
    dealt = dealt.upper() or base
    if dealt not in (base, quote):
        raise Refused(f"{dealt!r:.70} is neither {base} nor {quote}", "currency")
    parse_amount(quantity, "quantity")
    if not _LOWEST_PRICE <= price <= MAX_AMOUNT:
        raise Refused("must be above 0, and from 10^-15 to 10^15", "price")
    other = quote if dealt == base else base
    amount = legs.other_amount(quantity, price, dealt_in_base=dealt == base, decimals=decimals[other])
    if not 0 < amount <= MAX_AMOUNT:
        raise Refused(f"gives {plain(amount)} {other}; a leg is above 0 and at most 10^15", "quantity")
    return dict(zip(LEG_FIELDS, legs.arrange(side, dealt, quantity, other, amount), strict=True))
