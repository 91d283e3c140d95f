"""Whether a message is of an exchange of two currencies at all, and not of an option, a future or a share."""

import re

from fix.products import value_dates
from fix.products.value_dates import FORWARD_CLASS
from fix.protocol.messages import Fields
from fix.protocol.tags import Tag
from positions.rules.symbols import NotSpot

SWAPS = ("FXSWAP", "SWAP", "FXNDS")

_CAUSE = "an option, a future or a security is no exchange of two currencies"
_AN_EXCHANGE = re.compile("|FOR|(FX)?(SPOT|FWD|FORWARD|NDF)?|OUTRIGHT|CASH|CURRENCY|DIGITAL|CRYPTO.*|NONE")
_MAY_BE_ORDERED = frozenset(
    {"", "FOR", "FXSPOT", "FXFWD", "FORWARD", "FXNDF", "SPOT", "CASH", "CURRENCY", "DIGITAL", *SWAPS}
)
_OF_PRODUCTS = frozenset(
    {Tag.SECURITY_TYPE, Tag.CFI_CODE, Tag.MATURITY_MONTH_YEAR, Tag.PUT_OR_CALL, Tag.STRIKE_PRICE}
)
# CFI codes of options, futures and swaps; and of shares and debt.
_DERIVATIVE_CLASSES = ("O", "H", "F", "S")
_OTHER_CLASSES = (*_DERIVATIVE_CLASSES, "E", "D")
_SWAP_CLASSES = ("SF", "FFC")


def check(fields: Fields, *, is_swap: bool = False) -> None:
    if _OF_PRODUCTS.isdisjoint(fields):
        return
    security_type, category = (fields.get(tag, "").upper() for tag in (Tag.SECURITY_TYPE, Tag.CFI_CODE))
    if not (_AN_EXCHANGE.fullmatch(security_type) or security_type in SWAPS):
        raise NotSpot(f"167={security_type}", "security_type", _CAUSE)
    # Venues give a forward a future's class, and a maturity.
    is_named = security_type not in ("", "NONE") or category == FORWARD_CLASS
    is_forward = is_named and value_dates.has_own_date(fields)
    signs = {
        f"461={category:.20}": category.startswith(_OTHER_CLASSES)
        and not ((is_forward and category[0] == "F") or _is_known_class(category, is_swap)),
        "a maturity in 200": fields.get(Tag.MATURITY_MONTH_YEAR) and not is_forward,
        "a put or call in 201": fields.get(Tag.PUT_OR_CALL),
        "a strike in 202": fields.get(Tag.STRIKE_PRICE, "").strip("0."),
    }
    if sign := next((sign for sign, shown in signs.items() if shown), ""):
        raise NotSpot(sign, "", f"{_CAUSE} (it has {sign})")


def may_be_ordered(fields: Fields, *, is_swap: bool) -> bool:
    """Stricter than `check`: a fill is a fact, but an order can wait until it is beyond doubt."""
    if _OF_PRODUCTS.isdisjoint(fields):
        return True
    category = fields.get(Tag.CFI_CODE, "").upper()
    is_forward = value_dates.is_called_forward(fields)
    return (
        fields.get(Tag.SECURITY_TYPE, "").upper() in _MAY_BE_ORDERED
        and fields.keys().isdisjoint((Tag.PUT_OR_CALL, Tag.STRIKE_PRICE))
        and (is_forward or Tag.MATURITY_MONTH_YEAR not in fields)
        and (not category.startswith(_DERIVATIVE_CLASSES) or _is_known_class(category, is_swap))
    )


def _is_known_class(category: str, is_swap: bool) -> bool:
    return category == FORWARD_CLASS or (is_swap and category.startswith(_SWAP_CLASSES))
