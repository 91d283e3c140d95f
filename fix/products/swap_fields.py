"""The fields that make a message a swap's, and which of them it takes from an order or a quote.

A swap is stated in pairs of tags, such as 38 and 192, or as a group of legs. Each leg's fields are kept
beside the message's own, under keys such as "624.1".
"""

from common.amounts import parse_number
from common.errors import Refused
from fix.products.conventions import Conventions
from fix.products.exchanges import SWAPS
from fix.protocol.messages import Fields, Message
from fix.protocol.tags import Tag
from fix.protocol.values import MsgType, MultiLegReportingType, OrdType

PLACES = (1, 2)
GARBLED = "?"  # in place of the count of legs
NO_SYMBOL = "[N/A]"

_PAIRED = (Tag.ORDER_QTY_2, Tag.SETTL_DATE_2, Tag.PRICE_2)
OF_A_LEG = frozenset(value for name, value in vars(Tag).items() if name.startswith("LEG_"))
_SIGNS = frozenset(
    {Tag.SECURITY_TYPE, Tag.ORDER_QTY_2, Tag.SETTL_DATE_2, Tag.NO_LEGS, Tag.MULTI_LEG_REPORTING_TYPE}
)
_MULTILEG = (MsgType.NEW_ORDER_MULTILEG, MsgType.MULTILEG_ORDER_CANCEL_REPLACE)
_QUANTITIES = (Tag.LEG_QTY, Tag.LEG_ORDER_QTY)


def key(tag: str, place: int) -> str:
    return f"{tag}.{place}"


_BY_LEGS = (Tag.NO_LEGS, *(key(tag, place) for tag in sorted(OF_A_LEG) for place in PLACES))
LEG_QUANTITIES = frozenset(key(tag, place) for tag in _QUANTITIES for place in PLACES)
LEG_SIDES = tuple(key(Tag.LEG_SIDE, place) for place in PLACES)
_OF_AN_ORDER = (Tag.ORD_TYPE, Tag.ORDER_QTY, Tag.PRICE, Tag.SWAP_POINTS, *_PAIRED, *_BY_LEGS)


def plain_symbol(text: str) -> str:
    return text.upper().replace("/", "")


def has_legs(fields: Fields) -> bool:
    return fields.get(Tag.NO_LEGS, "").lstrip("0") not in ("", "1")


def states_far_leg(fields: Fields) -> bool:
    return has_legs(fields) or bool(
        fields.get(Tag.SETTL_DATE_2) or fields.get(Tag.ORDER_QTY_2, "").strip("0.")
    )


def is_swap(fields: Fields) -> bool:
    """Or a leg of one."""
    if fields.get(Tag.ORD_TYPE) == OrdType.FOREX_SWAP or fields.get(Tag.MSG_TYPE) in _MULTILEG:
        return True
    return not _SIGNS.isdisjoint(fields) and (
        states_far_leg(fields)
        or fields.get(Tag.SECURITY_TYPE, "").upper() in SWAPS
        or fields.get(Tag.MULTI_LEG_REPORTING_TYPE)
        in (MultiLegReportingType.INDIVIDUAL_LEG, MultiLegReportingType.MULTI_LEG)
    )


def is_single_leg(report: Fields, conventions: Conventions) -> bool:
    """For a report of a swap."""
    stated = report.get(Tag.MULTI_LEG_REPORTING_TYPE)
    return stated == MultiLegReportingType.INDIVIDUAL_LEG or (
        conventions.swap_reports == "legs"
        and stated != MultiLegReportingType.MULTI_LEG
        and not states_far_leg(report)
    )


def is_told_twice(report: Fields, conventions: Conventions) -> bool:
    """Whether its trade is booked from other reports: those of its legs, or that of the whole swap."""
    skipped = {"legs": MultiLegReportingType.MULTI_LEG, "whole": MultiLegReportingType.INDIVIDUAL_LEG}
    return (
        conventions.swap_reports is not None
        and report.get(Tag.MULTI_LEG_REPORTING_TYPE) == skipped[conventions.swap_reports]
    )


def legs_in(message: Message) -> dict[str, str]:
    if not has_legs(message.fields):
        return {}
    legs: list[dict[str, str]] = []
    first, is_in_group, is_garbled = "", False, Tag.NO_LEGS in message.repeated
    for tag, value in message.pairs():
        if is_in_group and tag == (first := first or tag):
            legs.append({})
        if tag in OF_A_LEG:
            # A tag outside the group, or twice in a leg, might be the one that the venue goes by.
            is_garbled |= not legs or tag in legs[-1]
            if legs:
                legs[-1][tag] = value
        is_in_group |= tag == Tag.NO_LEGS
    if is_garbled or len(legs) != message.get_int(Tag.NO_LEGS):
        return {Tag.NO_LEGS: GARBLED}
    return {
        key(tag, place): value for place, leg in zip(PLACES, legs, strict=False) for tag, value in leg.items()
    }


def with_legs(message: Message) -> Fields:
    return message.fields | legs_in(message) if Tag.NO_LEGS in message.fields else message.fields


def of_order(fields: Fields) -> dict[str, str]:
    """What a swap's replace, or its fill, may leave out. Nothing for another order."""
    return {tag: fields[tag] for tag in _OF_AN_ORDER if tag in fields} if is_swap(fields) else {}


def completed(own: Fields, earlier: Fields) -> dict[str, str]:
    """A replace with what it leaves to its order, or an order with what it leaves to its quote."""
    taken = not_in_conflict(own, earlier)
    if not LEG_QUANTITIES.isdisjoint(own):
        taken = {tag: text for tag, text in taken.items() if tag not in (Tag.ORDER_QTY, *LEG_QUANTITIES)}
    if Tag.ORDER_QTY_2 in taken and Tag.ORDER_QTY_2 not in own and differ(own, earlier, Tag.ORDER_QTY):
        raise Refused("is required, since the near leg's quantity changes", "192 (OrderQty2)")
    return taken | dict(own)


def left_to_order(report: Fields, order: Fields) -> dict[str, str]:
    """What a report of a whole swap takes from its order."""
    taken = not_in_conflict(report, {tag: order[tag] for tag in _OF_AN_ORDER if tag in order})
    # The far leg's share comes from two quantities of one version.
    if Tag.ORDER_QTY_2 in taken and Tag.ORDER_QTY_2 not in report:
        return {tag: text for tag, text in taken.items() if tag == Tag.ORDER_QTY or tag not in report}
    own = report.keys() | (() if LEG_QUANTITIES.isdisjoint(report) else LEG_QUANTITIES)
    return {tag: text for tag, text in taken.items() if tag not in own}


def differ(one: Fields, other: Fields, tag: str) -> bool:
    """Whether both state that number, and not the same."""
    try:
        return tag in one and tag in other and parse_number(one[tag]) != parse_number(other[tag])
    except Refused:
        return True


def not_in_conflict(own: Fields, earlier: Fields) -> dict[str, str]:
    """A far leg is stated in one way, and legs are matched by their place only if nothing says otherwise."""
    telling = (key(tag, place) for tag in (Tag.LEG_SIDE, Tag.LEG_SETTL_DATE) for place in PLACES)
    if has_legs(own):
        is_in_place = all(own[name] == earlier[name] for name in telling if name in own and name in earlier)
        left_out: tuple[str, ...] = _PAIRED if is_in_place else (*_PAIRED, *_BY_LEGS)
    else:
        left_out = _BY_LEGS if own.get(Tag.SETTL_DATE_2) else ()
    return {tag: text for tag, text in earlier.items() if tag not in left_out}
