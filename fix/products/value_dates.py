"""When a trade settles, and when an NDF fixes."""

import re
from datetime import date

from common.errors import Refused
from fix.products.conventions import Conventions
from fix.protocol.messages import Fields
from fix.protocol.tags import Tag
from fix.protocol.values import SettlType
from fix.timestamps import date_of

NON_DELIVERABLE = ("FXNDF", "NDF", "FXNDS")
# FIX 4.4 has no class for a forward, so venues give it that of a future which is delivered.
FORWARD_CLASS = "FFCPNO"

_SPOT = {"", SettlType.REGULAR, "SP", "SPOT"}
_FORWARD = re.compile("(FX)?(FWD|FORWARD|NDF)|OUTRIGHT")
_TENORS = {
    SettlType.CASH: "T+0",
    SettlType.NEXT_DAY: "T+1",
    SettlType.T_PLUS_2: "T+2",
    SettlType.T_PLUS_3: "T+3",
    SettlType.T_PLUS_4: "T+4",
    SettlType.T_PLUS_5: "T+5",
    SettlType.SPOT_NEXT: "SN",
}
_PERIOD = re.compile("[DWM][1-9][0-9]{0,2}|Y[1-9][0-9]?")


def tenor(fields: Fields) -> str | None:
    """As the API names it. A date comes first."""
    code = fields.get(Tag.SETTL_TYPE, "").upper()
    if not code or fields.get(Tag.SETTL_DATE):
        return None
    return code[1:] + code[0] if _PERIOD.fullmatch(code) else _TENORS.get(code)


def has_own_date(fields: Fields) -> bool:
    return bool(fields.get(Tag.SETTL_DATE) or tenor(fields))


def is_called_forward(fields: Fields) -> bool:
    category = fields.get(Tag.CFI_CODE, "").upper()
    return (
        bool(_FORWARD.fullmatch(fields.get(Tag.SECURITY_TYPE, "").upper()))
        or category.startswith("J")
        or category == FORWARD_CLASS
    )


def settle_date(fields: Fields) -> date | None:
    """None for spot, and for a tenor."""
    if text := fields.get(Tag.SETTL_DATE):
        return date_of(text, "settle_date")
    is_later = (
        fields.get(Tag.SETTL_TYPE, "").upper() not in _SPOT
        or is_called_forward(fields)
        or fields.get(Tag.LAST_FORWARD_POINTS, "").strip("+-0.")
        or fields.get(Tag.MATURITY_DATE)
    )
    if is_later and not tenor(fields):
        raise Refused("is required, since the trade is not for spot", "settle_date")
    return None


def maturity_is_fixing(security_type: str, conventions: Conventions) -> bool:
    return conventions.maturity_is_fixing or security_type.upper() in NON_DELIVERABLE


def fixing_date(fields: Fields, conventions: Conventions) -> date | None:
    text = fields.get(Tag.MATURITY_DATE)
    if text and maturity_is_fixing(fields.get(Tag.SECURITY_TYPE, ""), conventions):
        return date_of(text, "fixing_date")
    return None
