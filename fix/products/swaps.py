"""A swap's two legs, each as the fields that an outright trade would have. What is in doubt is refused."""

from decimal import Decimal
from typing import NamedTuple

from common.amounts import DECIMALS, EXACT, MAX_AMOUNT, ONE, ZERO, parse_number, plain, rounded
from common.errors import Refused
from fix.products import exchanges, swap_fields, value_dates
from fix.products.conventions import Conventions
from fix.products.swap_fields import GARBLED, PLACES, has_legs, key
from fix.protocol.messages import Fields
from fix.protocol.tags import Tag
from fix.protocol.values import OrdStatus, Side
from fix.timestamps import date_of
from positions.rules.orders.order_messages import PRICE_DECIMALS
from positions.rules.symbols import NotSpot

_OTHER_SIDE = {Side.BUY: Side.SELL, Side.SELL: Side.BUY}
_BY_THE_LEGS = ("", Side.AS_DEFINED, Side.UNDISCLOSED, Side.OPPOSITE)
# Each leg has its own, or none.
_NOT_SHARED = frozenset(
    {
        *(Tag.SIDE, Tag.SETTL_DATE, Tag.SETTL_TYPE, Tag.MATURITY_DATE, Tag.SECURITY_TYPE, Tag.CFI_CODE),
        *(Tag.ORDER_QTY, Tag.PRICE, Tag.LAST_QTY, Tag.LAST_PX, Tag.LAST_FORWARD_POINTS),
        *(Tag.GROSS_TRADE_AMT, Tag.CALCULATED_CCY_LAST_QTY),
    }
)
_AS_OUTRIGHT = {
    Tag.LEG_SIDE: Tag.SIDE,
    Tag.LEG_SETTL_DATE: Tag.SETTL_DATE,
    Tag.LEG_SETTL_TYPE: Tag.SETTL_TYPE,
    Tag.LEG_MATURITY_DATE: Tag.MATURITY_DATE,
    Tag.LEG_SECURITY_TYPE: Tag.SECURITY_TYPE,
    Tag.LEG_CFI_CODE: Tag.CFI_CODE,
    Tag.LEG_STRIKE_PRICE: Tag.STRIKE_PRICE,
    Tag.LEG_PRICE: Tag.PRICE,
    Tag.LEG_LAST_PX: Tag.LAST_PX,
    Tag.LEG_LAST_QTY: Tag.LAST_QTY,
}
_NAMES = {
    Tag.LAST_PX: "31 (LastPx)",
    Tag.LAST_QTY: "32 (LastQty)",
    Tag.ORDER_QTY: "38 (OrderQty)",
    Tag.PRICE: "44 (Price)",
    Tag.ORDER_QTY_2: "192 (OrderQty2)",
    Tag.SETTL_DATE_2: "193 (SettlDate2)",
    Tag.LAST_SPOT_RATE: "194 (LastSpotRate)",
    Tag.LAST_FORWARD_POINTS: "195 (LastForwardPoints)",
    Tag.NO_LEGS: "555 (NoLegs)",
    Tag.LEG_PRICE: "566 (LegPrice)",
    Tag.LEG_SETTL_DATE: "588 (LegSettlDate)",
    Tag.LEG_MATURITY_DATE: "611 (LegMaturityDate)",
    Tag.LEG_RATIO_QTY: "623 (LegRatioQty)",
    Tag.LEG_SIDE: "624 (LegSide)",
    Tag.LEG_LAST_PX: "637 (LegLastPx)",
    Tag.PRICE_2: "640 (Price2)",
    Tag.LAST_FORWARD_POINTS_2: "641 (LastForwardPoints2)",
    Tag.LEG_ORDER_QTY: "685 (LegOrderQty)",
    Tag.LEG_QTY: "687 (LegQty)",
    Tag.SWAP_POINTS: "1069 (SwapPoints)",
    Tag.LAST_SWAP_POINTS: "1071 (LastSwapPoints)",
    Tag.LEG_LAST_QTY: "1418 (LegLastQty)",
}
# What 194 and 195 may miss of 31, as a share of it, by rounding alone.
_ROUNDING = Decimal("1e-4")


class Swap(NamedTuple):
    near: dict[str, str]
    far: dict[str, str]
    points: Decimal | None = None  # of an order that states them in place of a far price


def name_of(tag: str) -> str:
    return _NAMES.get(tag, f"tag {tag}")


def as_ordered(fields: Fields, conventions: Conventions) -> Swap:
    """`fields` are as `swap_fields.with_legs` gives them."""
    if Tag.CASH_ORDER_QTY in fields:
        raise Refused("a swap has no cash quantity", "152 (CashOrderQty)")
    near, far, _ = legs_of(fields, conventions)
    if Tag.ORDER_QTY not in near:
        raise Refused("is required in a swap", name_of(Tag.LEG_QTY if has_legs(fields) else Tag.ORDER_QTY))
    far.setdefault(Tag.ORDER_QTY, near[Tag.ORDER_QTY])
    # Beside legs, the standard has it count how many times the legs are traded.
    if _stated(fields, Tag.ORDER_QTY) not in (
        None,
        ONE,
        *(_stated(leg, Tag.ORDER_QTY) for leg in (near, far)),
    ):
        raise Refused("is the quantity of neither leg of the swap", name_of(Tag.ORDER_QTY))
    points = _signed(fields, Tag.SWAP_POINTS)
    if conventions.in_points and Tag.PRICE in fields:
        points = _signed(fields, Tag.PRICE)
    elif Tag.PRICE in fields:
        near.setdefault(Tag.PRICE, fields[Tag.PRICE])
    if Tag.PRICE in far and Tag.PRICE not in near and points is not None:
        del far[Tag.PRICE]
    if Tag.PRICE in far and Tag.PRICE not in near:
        field = name_of(Tag.LEG_PRICE if has_legs(fields) else Tag.PRICE)
        raise Refused("is required, since the swap's far leg has a price", field)
    return Swap(near, far, None if Tag.PRICE in far else points)


def as_filled(report: Fields, conventions: Conventions) -> Swap:
    near, far, _ = swap = legs_of(report, conventions)
    near[Tag.LAST_QTY], far[Tag.LAST_QTY] = map(plain, _filled_quantities(report, swap, conventions))
    near_price = _stated(near, Tag.LAST_PX) or _near_price(report, conventions)
    far_price = _stated(far, Tag.LAST_PX) or _far_price(report, near_price, conventions)
    if not near_price / 2 <= far_price <= near_price * 2:
        prices = f"{plain(near_price)} and {plain(far_price)}"
        raise Refused(f"the swap's prices, {prices}, are too far apart; see the venue's swap_prices", "price")
    near[Tag.LAST_PX], far[Tag.LAST_PX] = plain(near_price), plain(far_price)
    return swap


def check_single_leg(report: Fields, conventions: Conventions) -> None:
    if conventions.swap_reports is None:
        why = "it is one leg of a swap, which may be reported whole as well; set the venue's swap_reports"
        raise Refused(why, "442 (MultiLegReportingType)")
    if not report.get(Tag.SETTL_DATE):
        raise Refused("is required in the report of a swap's leg", "settle_date")


def legs_of(fields: Fields, conventions: Conventions) -> Swap:
    """With their instrument, sides and dates, and whichever quantities and prices are each leg's own."""
    shared = {tag: text for tag, text in fields.items() if tag not in _NOT_SHARED}
    near, far = _in_group(fields) if has_legs(fields) else _in_pairs(fields)
    near[Tag.SIDE], far[Tag.SIDE] = _sides(fields, near, far, conventions)
    for leg in (near, far):
        exchanges.check(leg, is_swap=True)
        leg.pop(Tag.CFI_CODE, None)
        kinds = (leg.pop(Tag.SECURITY_TYPE, ""), fields.get(Tag.SECURITY_TYPE, ""))
        if (
            any(value_dates.maturity_is_fixing(kind, conventions) for kind in kinds)
            and Tag.MATURITY_DATE in leg
        ):
            leg[Tag.SECURITY_TYPE] = value_dates.NON_DELIVERABLE[0]
    return Swap(shared | near, shared | far)


def _in_pairs(fields: Fields) -> tuple[dict[str, str], dict[str, str]]:
    if not (far_date := fields.get(Tag.SETTL_DATE_2)):
        raise Refused("is required in a swap, unless it has two legs in 555", name_of(Tag.SETTL_DATE_2))
    date_of(far_date, name_of(Tag.SETTL_DATE_2))
    own = (Tag.SETTL_DATE, Tag.SETTL_TYPE, Tag.MATURITY_DATE, Tag.LAST_FORWARD_POINTS)
    near, far = {tag: fields[tag] for tag in own if tag in fields}, {Tag.SETTL_DATE: far_date}
    for leg, tag, source in (
        (near, Tag.ORDER_QTY, Tag.ORDER_QTY),
        (far, Tag.ORDER_QTY, Tag.ORDER_QTY_2),
        (far, Tag.PRICE, Tag.PRICE_2),
    ):
        if stated := _stated(fields, source):
            leg[tag] = plain(stated)
    return near, far


def _in_group(fields: Fields) -> tuple[dict[str, str], dict[str, str]]:
    if (count := fields[Tag.NO_LEGS]) == GARBLED:
        why = "the swap's legs are not as many as that, or one of them repeats a tag"
        raise Refused(why, name_of(Tag.NO_LEGS))
    if count.lstrip("0") != "2":
        raise NotSpot("several legs", name_of(Tag.NO_LEGS), "only a swap of two legs is supported")
    near, far = (_leg(fields, place) | _instrument(fields) for place in PLACES)
    if near.get(Tag.SETTL_DATE, "") > far.get(Tag.SETTL_DATE, "99999999"):
        near, far = far, near
    if Tag.SETTL_DATE not in far:
        raise Refused("is required in a swap's far leg", name_of(Tag.LEG_SETTL_DATE))
    if not near.keys() & {Tag.SETTL_DATE, Tag.SETTL_TYPE}:
        near |= {tag: fields[tag] for tag in (Tag.SETTL_DATE, Tag.SETTL_TYPE) if tag in fields}
    if (Tag.ORDER_QTY in near) != (Tag.ORDER_QTY in far):
        raise Refused("is required in both legs of a swap, or in neither", name_of(Tag.LEG_QTY))
    if Tag.ORDER_QTY not in near and (both := _stated(fields, Tag.ORDER_QTY)):
        near[Tag.ORDER_QTY] = far[Tag.ORDER_QTY] = plain(both)
    if fields.get(Tag.SETTL_DATE_2, far[Tag.SETTL_DATE]) != far[Tag.SETTL_DATE]:
        raise Refused("is not the date of the swap's far leg", name_of(Tag.SETTL_DATE_2))
    return near, far


def _leg(fields: Fields, place: int) -> dict[str, str]:
    own = {tag: text for tag in swap_fields.OF_A_LEG if (text := fields.get(key(tag, place)))}
    for tag in own.keys() & {Tag.LEG_SETTL_DATE, Tag.LEG_MATURITY_DATE}:
        date_of(own[tag], name_of(tag))
    for tag in own.keys() & {Tag.LEG_PRICE, Tag.LEG_LAST_PX, Tag.LEG_LAST_QTY}:
        if not _stated(own, tag):
            del own[tag]
    leg = {tag: own[source] for source, tag in _AS_OUTRIGHT.items() if source in own}
    quantities = {_positive(own, tag) for tag in (Tag.LEG_QTY, Tag.LEG_ORDER_QTY) if tag in own}
    if len(quantities) > 1:
        raise Refused("differs from 685 (LegOrderQty) in a leg of the swap", name_of(Tag.LEG_QTY))
    for tag in (Tag.LEG_CONTRACT_MULTIPLIER, *(() if quantities else (Tag.LEG_RATIO_QTY,))):
        if tag in own and _positive(own, tag) != ONE:
            raise Refused("must be 1 in a swap; state each leg's quantity in 687", name_of(tag))
    return leg | ({Tag.ORDER_QTY: plain(*quantities)} if quantities else {})


def _instrument(fields: Fields) -> dict[str, str]:
    """Whatever the legs say of it, they and the message must say alike."""
    found: dict[str, str] = {}
    pairs = [(Tag.SYMBOL, Tag.LEG_SYMBOL), (Tag.CURRENCY, Tag.LEG_CURRENCY)]
    # Beside a symbol, a leg's id may be that of its tenor.
    if not any(key(Tag.LEG_SYMBOL, place) in fields for place in PLACES):
        pairs.append((Tag.SECURITY_ID, Tag.LEG_SECURITY_ID))
    for tag, leg_tag in pairs:
        stated = [fields.get(name, "") for name in (*(key(leg_tag, place) for place in PLACES), tag)]
        stated = [text for text in stated if text not in ("", swap_fields.NO_SYMBOL)]
        if len({swap_fields.plain_symbol(text) for text in stated}) > 1:
            raise Refused(f"must be the same in both legs of a swap, and as in {tag}", name_of(leg_tag))
        found |= {tag: stated[0]} if stated else {}
    return found


def _sides(fields: Fields, near: Fields, far: Fields, conventions: Conventions) -> tuple[str, str]:
    stated, own = fields.get(Tag.SIDE, ""), (near.get(Tag.SIDE, ""), far.get(Tag.SIDE, ""))
    if stated in _OTHER_SIDE:
        sides = (stated, _OTHER_SIDE[stated]) if conventions.side_is_near else (_OTHER_SIDE[stated], stated)
        if any(one not in ("", side) for one, side in zip(own, sides, strict=True)):
            whose = "near" if conventions.side_is_near else "far"
            raise Refused(
                f"is not the side of the swap's {whose} leg in 624; see the venue's swap_side", "side"
            )
        return sides
    if not (stated in _BY_THE_LEGS and any(own)):
        raise Refused("must be buy (1) or sell (2) in a swap, unless its legs have sides", "side")
    if _OTHER_SIDE.get(own[0]) != own[1]:
        raise Refused("one leg of a swap must buy (1), and the other sell (2)", name_of(Tag.LEG_SIDE))
    return (own[1], own[0]) if stated == Side.OPPOSITE else own


def _filled_quantities(report: Fields, swap: Swap, conventions: Conventions) -> tuple[Decimal, Decimal]:
    """Unless the venue says how much of the far leg is filled, it is the same share as of the near leg."""
    last = _stated(swap.near, Tag.LAST_QTY) or _stated(report, Tag.LAST_QTY)
    far_last = _stated(swap.far, Tag.LAST_QTY) or _stated(report, conventions.far_quantity_tag)
    near, far = (_stated(leg, Tag.ORDER_QTY) for leg in swap[:2])
    is_whole = _stated(report, Tag.CUM_QTY) in (None, _stated(report, Tag.LAST_QTY) or near) and (
        report.get(Tag.ORD_STATUS) != OrdStatus.PARTIALLY_FILLED and not _stated(report, Tag.LEAVES_QTY)
    )
    # Beside legs, 32 may be either leg's, or count the swaps.
    if is_whole and has_legs(report) and Tag.LAST_QTY not in swap.near and last in (None, ONE, far):
        last = near or last
    if last is None:
        raise Refused("is required in a swap's fill", "quantity")
    if far_last or not far:
        return last, far_last or last
    if not (near or is_whole):
        raise Refused("is required, to tell the share of the swap's far leg", name_of(Tag.ORDER_QTY))
    near = near or last
    return last, rounded(min(EXACT.divide(EXACT.multiply(last, far), near), MAX_AMOUNT), DECIMALS)


def _near_price(report: Fields, conventions: Conventions) -> Decimal:
    spot, points = _stated(report, Tag.LAST_SPOT_RATE), _signed(report, Tag.LAST_FORWARD_POINTS)
    by_spot = spot and EXACT.add(spot, points or ZERO)
    price = None if conventions.in_points else _stated(report, Tag.LAST_PX)
    if price and by_spot and points is not None and abs(price - by_spot) > price * _ROUNDING:
        why = "is not 194 plus 195, so the swap's points are in doubt; see the venue's swap_prices"
        raise Refused(why, "price")
    if not (found := price or by_spot) or found < 0:
        tag = (
            Tag.LEG_LAST_PX
            if has_legs(report)
            else Tag.LAST_SPOT_RATE
            if conventions.in_points
            else Tag.LAST_PX
        )
        raise Refused("is required for the price of the swap's near leg", name_of(tag))
    return found


def _far_price(report: Fields, near: Decimal, conventions: Conventions) -> Decimal:
    if own := _stated(report, conventions.far_price_tag):
        return own
    spot, points = _stated(report, Tag.LAST_SPOT_RATE), _signed(report, Tag.LAST_FORWARD_POINTS_2)
    if spot and points is not None:
        return EXACT.add(spot, points)
    for tag in (Tag.LAST_SWAP_POINTS, *((Tag.LAST_PX,) if conventions.in_points else ())):
        if (points := _signed(report, tag)) is not None:
            return EXACT.add(near, points)
    tag = Tag.LEG_LAST_PX if has_legs(report) else conventions.far_price_tag or Tag.LAST_FORWARD_POINTS_2
    why = "is required for the price of the swap's far leg; see the venue's far_price_tag and swap_prices"
    raise Refused(why, name_of(tag))


def _signed(fields: Fields, tag: str) -> Decimal | None:
    if not fields.get(tag):
        return None
    if abs(found := parse_number(fields[tag], name_of(tag))) > MAX_AMOUNT:
        raise Refused("must be at most 10^15", name_of(tag))
    return rounded(found, PRICE_DECIMALS)


def _positive(fields: Fields, tag: str) -> Decimal:
    if (found := _signed(fields, tag) or ZERO) <= 0:
        raise Refused("must be above 0", name_of(tag))
    return found


def _stated(fields: Fields, tag: str) -> Decimal | None:
    """Venues write 0 for what they do not state."""
    return _positive(fields, tag) if fields.get(tag, "").strip("0.") else None
