"""Each credential's latest session, which a node publishes for the other nodes and the desk."""

from collections.abc import Sequence

from django.db import transaction
from django.utils import timezone

from fix.directory import Key
from fix.inline.order_transfer import StoredOrders
from fix.models import InlineSession
from fix.status import SILENCE

_PUBLISHED = ["user", "logon_id", "node", "connected", "seen_at", "figures", "live_orders"]


def publish(rows: Sequence[InlineSession]) -> set[Key]:
    """Returns those of which another node has had a later logon."""
    stored = InlineSession.objects.filter(comp_id__in=[row.comp_id for row in rows]).order_by("pk")
    with transaction.atomic():
        found = {(row.venue, row.comp_id): row for row in stored.defer("live_orders").select_for_update()}
        news, outdated = [], set()
        for row in rows:
            old = found.get((row.venue, row.comp_id))
            if old and old.logon_id > row.logon_id:
                outdated.add((row.venue, row.comp_id))
                continue
            if old and not row.figures.get("since"):
                # The process has restarted, and knows only the list.
                ended = {"since": old.seen_at.isoformat(), "ended_by": "the gateway stopped"}
                counted = {"live_orders": row.figures["live_orders"]}
                row.figures = old.figures | counted | (ended if old.connected else {})
            news.append(row)
        InlineSession.objects.bulk_create(
            news, update_conflicts=True, unique_fields=["venue", "comp_id"], update_fields=_PUBLISHED
        )
    return outdated


def stored_orders(key: Key, node: str) -> StoredOrders | None:
    row = InlineSession.objects.filter(venue=key[0], comp_id=key[1]).first()
    if row is None:
        return None
    is_elsewhere = row.connected and row.node != node and row.seen_at > timezone.now() - SILENCE
    return StoredOrders(
        row.logon_id, None if row.live_orders is None else bytes(row.live_orders), is_elsewhere
    )


def forget(key: Key) -> None:
    InlineSession.objects.filter(venue=key[0], comp_id=key[1]).delete()
