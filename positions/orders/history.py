"""Past decisions, from Postgres' copy."""

from contextlib import suppress
from datetime import date, datetime

import msgspec
from django.db import OperationalError
from django.db.models import QuerySet
from redis.exceptions import RedisError

from common.amounts import plain
from common.errors import Unavailable
from positions.models import Order
from positions.orders import archive
from positions.pools import lookup
from positions.rules.orders import records, reservation
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Status


class PastFarLeg(msgspec.Struct):
    settle_date: date
    quantity: str
    price: str | None
    fixing_date: date | None


class PastOrder(msgspec.Struct):
    """`buying` and `selling` are what it still reserves. `sender` is the key or FIX session that sent it.

    Of a swap, they are what its near leg may still buy and sell.
    """

    user: str
    order_id: str
    symbol: str
    side: str
    currency: str
    quantity: str
    price: str | None
    settle_date: date
    replaces: str | None
    decision: str
    reasons: list[Reason]
    rates_version: int
    decided_at: datetime
    business_date: date
    status: Status
    filled: str
    buy_ccy: str
    buying: str
    sell_ccy: str
    selling: str
    sender: str
    fixing_date: date | None
    far: PastFarLeg | None


def freshen() -> None:
    """The copy lags by up to a second, and whoever was just rejected asks why at once."""
    with suppress(RedisError, Unavailable, OperationalError):
        archive.copy_orders(max_seconds=0.5)


def of_subtree(scope: str) -> QuerySet[Order]:
    return (
        Order.objects.filter(user_id__in=lookup.subtree(scope).values("pk")) if scope else Order.objects.all()
    )


def present(row: Order) -> PastOrder:
    order, _ = records.decode(row.record)
    buying, selling = reservation.unfilled(order)
    far = order.far
    return PastOrder(
        user=row.user,
        order_id=row.order_id,
        symbol=order.symbol,
        side=order.side,
        currency=order.currency,
        quantity=plain(order.quantity),
        price=None if order.price is None else plain(order.price),
        settle_date=order.settle_date,
        replaces=order.replaces,
        decision="accepted" if row.accepted else "rejected",
        reasons=msgspec.convert(row.reasons, list[Reason]),
        rates_version=row.rates_version,
        decided_at=row.decided_at,
        business_date=row.business_date,
        status=order.status,
        filled=plain(order.filled),
        buy_ccy=order.buy_ccy,
        buying=plain(buying),
        sell_ccy=order.sell_ccy,
        selling=plain(selling),
        sender=row.sender,
        fixing_date=order.fixing_date,
        far=PastFarLeg(
            order.far_date, plain(far.quantity), plain(far.price) if far.price else None, far.fixing_date
        )
        if far
        else None,
    )
