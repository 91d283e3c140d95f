"""Requests for quotes and the venue's quotes, kept so that an order may leave its terms to them."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from common.amounts import EXACT, parse_number, plain
from common.errors import Refused
from fix.products import swap_fields, swaps, value_dates
from fix.products.conventions import Conventions
from fix.products.swap_fields import LEG_SIDES, NO_SYMBOL, PLACES, key
from fix.protocol.messages import Fields, Message
from fix.protocol.tags import Tag
from fix.protocol.values import MsgType, OrdType, QuoteRespType, QuoteType, SettlType

# Of each kind, in a session. A stream of quotes soon makes the older ones void.
KEPT = 10_000

_LONGEST_VALUE, _LONGEST_ID = 100, 1000
# A quote's own 54 may be the dealer's side, so it counts only beside the price of that side.
_QUOTED_SIDE = "54.quoted"
_DATES = (Tag.SETTL_TYPE, Tag.SETTL_DATE, Tag.SETTL_DATE_2, Tag.MATURITY_DATE, Tag.NO_LEGS)
_QUANTITIES = (Tag.ORDER_QTY, Tag.ORDER_QTY_2, *swap_fields.LEG_QUANTITIES, Tag.BID_SIZE, Tag.OFFER_SIZE)
_TERMS = (
    *(Tag.SYMBOL, Tag.SECURITY_ID, Tag.SECURITY_TYPE, Tag.CFI_CODE, Tag.CONTRACT_MULTIPLIER),
    *(Tag.MATURITY_MONTH_YEAR, Tag.PUT_OR_CALL, Tag.STRIKE_PRICE),
    *(Tag.SIDE, Tag.CURRENCY, Tag.ORDER_QTY, Tag.ORDER_QTY_2, *_DATES),
)
_OWN_PRICES = (Tag.PRICE, Tag.PRICE_2, Tag.SWAP_POINTS, *(key(Tag.LEG_PRICE, place) for place in PLACES))
_DECLINING = (QuoteRespType.EXPIRED, QuoteRespType.COVER, QuoteRespType.DONE_AWAY, QuoteRespType.PASS)


class _SideTags(NamedTuple):
    """Of a quote's bid, or of its offer."""

    price: str
    size: str
    spot_rate: str
    far_points: str
    swap_points: str
    leg_price: str


_BID = _SideTags(
    Tag.BID_PX, Tag.BID_SIZE, Tag.BID_SPOT_RATE, Tag.BID_FORWARD_POINTS_2, Tag.BID_SWAP_POINTS, Tag.LEG_BID_PX
)
_OFFER = _SideTags(
    Tag.OFFER_PX,
    Tag.OFFER_SIZE,
    Tag.OFFER_SPOT_RATE,
    Tag.OFFER_FORWARD_POINTS_2,
    Tag.OFFER_SWAP_POINTS,
    Tag.LEG_OFFER_PX,
)


def carries_no_risk(message: Message) -> bool:
    """For a message of the trader's: whether it only asks for a quote, or declines one."""
    if message.msg_type == MsgType.QUOTE_RESPONSE:
        return message.get(Tag.QUOTE_RESP_TYPE) in _DECLINING and Tag.QUOTE_RESP_TYPE not in message.repeated
    if message.msg_type != MsgType.QUOTE_REQUEST:
        return False
    # The standard lets a dealer fill such a request at once.
    firm = {(Tag.QUOTE_TYPE, QuoteType.TRADEABLE), (Tag.ORD_TYPE, OrdType.LIMIT)}
    return not (message.get(Tag.CL_ORD_ID) and firm <= {*message.pairs()})


class Quotes:
    """Of one session."""

    def __init__(self) -> None:
        self._requests: dict[str, dict[str, str]] = {}
        self._quotes: dict[str, dict[str, str]] = {}

    def note(self, message: Message) -> None:
        """A request of the trader's, or a quote of the venue's."""
        terms = _terms_in(message)
        if message.msg_type == MsgType.QUOTE_REQUEST:
            _keep(self._requests, message.get(Tag.QUOTE_REQ_ID), terms)
            return
        asked = self._requests.get(message.get(Tag.QUOTE_REQ_ID), {})
        # Only a request is sure to have the trader's own side.
        if Tag.SIDE in terms:
            terms[_QUOTED_SIDE] = terms.pop(Tag.SIDE)
        if all(name in asked for name in LEG_SIDES):
            terms = {tag: text for tag, text in terms.items() if tag not in LEG_SIDES}
        _keep(self._quotes, message.get(Tag.QUOTE_ID), swap_fields.not_in_conflict(terms, asked) | terms)

    def completed(self, order: Fields) -> Fields:
        """With the terms that it leaves to its quote, but for those that depend on its side."""
        quote = self._quotes.get(order.get(Tag.QUOTE_ID, ""))
        if quote is None:
            # An order may name a quote from a session for market data, and then states all its terms.
            is_dated = value_dates.has_own_date(order) or swap_fields.has_legs(order)
            if order.get(Tag.MSG_TYPE) == MsgType.QUOTE_RESPONSE and not is_dated:
                why = "no such quote has passed in this connection, so 64 and all other terms are required"
                raise Refused(why, "117 (QuoteID)")
            return order
        own = {tag: text for tag, text in order.items() if (tag, text) != (Tag.SYMBOL, NO_SYMBOL)}
        _require_agreement(own, quote)
        currencies = {one[Tag.CURRENCY] for one in (own, quote) if Tag.CURRENCY in one}
        if Tag.CASH_ORDER_QTY in own or len(currencies) > 1:
            quote = {tag: text for tag, text in quote.items() if tag not in _QUANTITIES}
        return swap_fields.completed(own, quote)


def with_quoted_side(order: Fields, conventions: Conventions, buys_base: Callable[[Fields], bool]) -> Fields:
    """For an order as `Quotes.completed` gives it: with the size and the prices of the side that it takes."""
    fields = dict(order)
    if is_guessed := Tag.SIDE not in fields and _QUOTED_SIDE in fields:
        fields[Tag.SIDE] = fields[_QUOTED_SIDE]
    is_swap = swap_fields.is_swap(fields)
    near = swaps.legs_of(fields, conventions).near if is_swap else fields
    taken, other = (_OFFER, _BID) if buys_base(near) else (_BID, _OFFER)
    if is_guessed and not is_swap and taken.price not in fields:
        raise Refused("is required, since the quote has no price for its own side", "side")
    if Tag.ORDER_QTY not in near and Tag.CASH_ORDER_QTY not in fields:
        fields |= {Tag.ORDER_QTY: fields[taken.size]} if taken.size in fields else {}
    if fields.keys().isdisjoint(_OWN_PRICES) and fields.get(Tag.ORD_TYPE) != OrdType.MARKET:
        if is_swap:
            fields |= _swap_prices(fields, near[Tag.SIDE], taken, other, conventions)
        elif taken.price in fields:
            fields[Tag.PRICE] = fields[taken.price]
    return {Tag.ORD_TYPE: OrdType.PREVIOUSLY_QUOTED} | fields


def _swap_prices(
    fields: Fields, near_side: str, near: _SideTags, far: _SideTags, conventions: Conventions
) -> dict[str, str]:
    """Each leg has the price of its own side. A quote for one way may have only the other side's."""

    def quoted(tag: str, else_tag: str) -> str:
        return fields.get(tag) or fields.get(else_tag, "")

    found = {}
    for place in PLACES:
        own, other = (near, far) if fields.get(key(Tag.LEG_SIDE, place)) == near_side else (far, near)
        found[key(Tag.LEG_PRICE, place)] = quoted(key(own.leg_price, place), key(other.leg_price, place))
    if all(found.values()):
        return found
    price = quoted(far.price, near.price) if conventions.in_points else quoted(near.price, far.price)
    found = {Tag.PRICE: price, Tag.SWAP_POINTS: quoted(far.swap_points, near.swap_points)}
    if price and not conventions.in_points:
        with suppress(Refused):
            spot, points = quoted(far.spot_rate, near.spot_rate), quoted(far.far_points, near.far_points)
            found[Tag.PRICE_2] = plain(EXACT.add(parse_number(spot), parse_number(points)))
    return {tag: text for tag, text in found.items() if text}


def _terms_in(message: Message) -> dict[str, str]:
    if not message.repeated.isdisjoint(_TERMS):
        # It is of several instruments, so an order must state its own terms, and any date.
        is_dated = any(
            tag in _DATES and (tag, text) != (Tag.SETTL_TYPE, SettlType.REGULAR)
            for tag, text in message.pairs()
        )
        return {Tag.SETTL_TYPE: SettlType.FUTURE} if is_dated else {}
    terms = message.only((*_TERMS, *_BID, *_OFFER)) | swap_fields.legs_in(message)
    if message.get(Tag.ORD_TYPE) == OrdType.FOREX_SWAP:
        terms.setdefault(Tag.SECURITY_TYPE, "FXSWAP")
    return {tag: text[:_LONGEST_VALUE] for tag, text in terms.items() if text != NO_SYMBOL}


def _require_agreement(order: Fields, quote: Fields) -> None:
    """The venue might go by either."""
    dates = [key(Tag.LEG_SETTL_DATE, place) for place in PLACES]
    for tag in (Tag.SYMBOL, Tag.SECURITY_ID, Tag.SETTL_DATE, Tag.SETTL_DATE_2, Tag.MATURITY_DATE):
        if (
            tag in order
            and tag in quote
            and len({swap_fields.plain_symbol(one[tag]) for one in (order, quote)}) > 1
        ):
            raise Refused(f"differs from the quote's, {quote[tag]}", f"tag {tag}")
    if value_dates.tenor(quote) and order.get(Tag.SETTL_TYPE, quote[Tag.SETTL_TYPE]) != quote[Tag.SETTL_TYPE]:
        raise Refused(f"differs from the quote's, {quote[Tag.SETTL_TYPE]}", "63 (SettlType)")
    own, quoted = ({one[name] for name in dates if name in one} for one in (order, quote))
    if len(quoted) == len(dates) and not own <= quoted:
        raise Refused("differs from the quote's", swaps.name_of(Tag.LEG_SETTL_DATE))


def _keep(memory: dict[str, dict[str, str]], name: str, terms: dict[str, str]) -> None:
    if 0 < len(name) <= _LONGEST_ID:
        memory.pop(name, None)
        memory[name] = terms
        if len(memory) > KEPT:
            del memory[next(iter(memory))]
