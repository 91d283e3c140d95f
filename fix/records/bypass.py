"""Finds fills that a drop copy shows, though neither they nor their orders passed the gateway."""

from collections.abc import Sequence
from datetime import timedelta

from django.db import transaction
from django.utils import timezone

from common import alerts
from fix.directory import Directory
from fix.inline import order_transfer
from fix.models import InlineSession, Sighting
from fix.trades import Trade
from positions.fills import booking
from positions.models import Fill
from positions.rules.fills.fill_terms import NewFill
from positions.rules.fills.same_fill import NEAR_DAYS

# The copy may come first, and the fill itself may wait in a node's journal.
GRACE_SECONDS = 10
_KEPT = timedelta(days=8)
_IDENTITY = ["exec_id", "trade_date", "user", "venue"]


def note(fills: Sequence[tuple[Trade, NewFill]], directory: Directory) -> None:
    rows = {}
    for trade, fill in fills:
        venue = directory.venues.get(trade.venue)
        if venue and venue.listen and venue.drop_copy and not fill.corrects:
            rows[fill.exec_id, fill.trade_date, trade.user, trade.venue] = Sighting(
                venue=trade.venue,
                user=trade.user,
                comp_id=trade.comp_id,
                trade_date=fill.trade_date,
                exec_id=fill.exec_id,
                order_id=fill.order_id or "",
                # The gateway gives a trade its order only if that order passed it.
                in_doubt=trade.is_copy and not trade.order_id,
            )
    if doubted := [row for row in rows.values() if row.in_doubt]:
        Sighting.objects.bulk_create(doubted, ignore_conflicts=True)
    if passed := [row for row in rows.values() if not row.in_doubt]:
        Sighting.objects.bulk_create(
            passed, update_conflicts=True, unique_fields=_IDENTITY, update_fields=["in_doubt"]
        )


def review() -> None:
    now = timezone.now()
    for row in Sighting.objects.filter(in_doubt=True, seen_at__lt=now - timedelta(seconds=GRACE_SECONDS))[
        :100
    ]:
        with transaction.atomic():
            if Sighting.objects.filter(pk=row.pk, in_doubt=True).update(in_doubt=False) and not (
                _rests(row) or _passed_otherwise(row)
            ):
                what = f"fill {row.exec_id} of {row.comp_id} at {row.venue} did not pass the gateway"
                alerts.raise_alert("BYPASS", f"{row.user}: {what}", pool=row.user, subject=row.exec_id)
    Sighting.objects.filter(seen_at__lt=now - _KEPT, in_doubt=False).delete()


def _rests(row: Sighting) -> bool:
    """Whether its order passed another node, and its trader has since left."""
    session = (
        InlineSession.objects.filter(venue=row.venue, comp_id=row.comp_id).exclude(live_orders=None).first()
    )
    return bool(session and order_transfer.decode(bytes(session.live_orders or b"")).find(row.order_id))


def _passed_otherwise(row: Sighting) -> bool:
    """Whether the fill passed under another date, or in another user's session. The copy is then busted."""
    near = (row.trade_date - timedelta(days=NEAR_DAYS), row.trade_date + timedelta(days=NEAR_DAYS))
    passed = Sighting.objects.filter(
        exec_id=row.exec_id, venue=row.venue, in_doubt=False, trade_date__range=near
    )
    users = set(passed.exclude(pk=row.pk).values_list("user", flat=True))
    fills = Fill.objects.filter(
        user__name__in={row.user, *users}, exec_id=row.exec_id, venue_name=row.venue, trade_date__range=near
    )
    copy = fills.filter(user__name=row.user, trade_date=row.trade_date).first()
    if copy is None:
        return row.user in users
    same = {
        name: getattr(copy, name) for name in ("venue_order_id", "buy_ccy", "buy_amt", "sell_ccy", "sell_amt")
    }
    twin = (
        fills.filter(**same, validity=True).exclude(user=copy.user_id).select_related("user").first()
        if copy.venue_order_id
        else None
    )
    if twin:
        reason = f"It is {twin.user.name}'s fill, which a drop copy reported under another credential."
        booking.bust(
            row.user, row.exec_id, row.trade_date, venue_name=row.venue, actor="reflector", reason=reason
        )
    return twin is not None
