"""Who is connected to what, for the desk, the API, the metrics and /readyz."""

from collections.abc import Iterator
from datetime import datetime, timedelta

import msgspec
from django.utils import timezone
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from common.access import Caller
from fix import trades, venues
from fix.models import DropCopySession, InlineSession, UnbookedFill
from fix.protocol.messages import printable
from positions import visibility
from positions.pools import lookup
from positions.rules.orders.reasons import Reason

# A node publishes every second. One that has been silent this long is taken for dead.
SILENCE = timedelta(seconds=15)


class BlockedMessage(msgspec.Struct):
    at: datetime
    message_type: str
    order_id: str
    reasons: list[Reason]


class Figures(msgspec.Struct, kw_only=True):
    since: datetime | None = None
    version: str = ""
    peer: str = ""
    ended_by: str = ""
    orders: int = 0
    blocked: int = 0
    fills: int = 0
    from_trader: int = 0
    from_venue: int = 0
    live_orders: int = 0
    latest_blocks: list[BlockedMessage] = []


class TraderSession(Figures, kw_only=True):
    """Counts are those of the latest connection. `since` is when it began or, if it has, when it ended."""

    venue: str
    comp_id: str
    user: str
    connected: bool


class CopySession(msgspec.Struct):
    venue: str
    sender: str
    target: str
    connected: bool
    since: datetime | None
    problem: str
    fills: int
    next_in: int


class KeptFill(msgspec.Struct):
    """`message` is the report, with | between its fields. `outcome` is booked, dismissed or empty."""

    id: int
    venue: str
    user: str
    received_at: datetime
    cause: str
    message: str
    outcome: str
    settled_by: str


def trader_sessions(scope: str = "") -> list[TraderSession]:
    rows = InlineSession.objects.defer("live_orders").order_by("-connected", "venue", "comp_id")
    if scope:
        rows = rows.filter(user__in=lookup.subtree(scope).values("name"))
    return [_trader_session(row) for row in rows]


def for_customer(sessions: list[TraderSession], caller: Caller) -> list[TraderSession]:
    blocks = [block for session in sessions for block in session.latest_blocks]
    for block, reasons in zip(
        blocks, visibility.reasons([one.reasons for one in blocks], caller), strict=True
    ):
        block.reasons = reasons
    return sessions


def copy_sessions() -> list[CopySession]:
    rows = {(row.venue, row.sender, row.target): row for row in DropCopySession.objects.all()}
    found = []
    for name, venue in venues.stored().items():
        if copy := venue.drop_copy:
            key = (name, copy.sender, copy.target)
            row = rows.get(key) or DropCopySession()
            is_up = bool(row.up_since) and row.held_until > timezone.now()
            problem = "" if is_up else row.problem or "no fix process holds it"
            found.append(
                CopySession(*key, is_up, row.up_since if is_up else None, problem, row.fills, row.next_in)
            )
    return found


def kept_fill(row: UnbookedFill) -> KeptFill:
    text = trades.decode(bytes(row.trade)).raw.decode("latin-1").replace("\x01", "|")
    message = printable(text, len(text))
    return KeptFill(
        row.pk, row.venue, row.user, row.received_at, row.cause, message, row.outcome, row.settled_by
    )


def problems() -> list[str]:
    """/readyz is public, so they are only counted."""
    down = sum(not session.connected for session in copy_sessions())
    return [f"{down} FIX drop copy session(s) are down"] if down else []


def metrics() -> Iterator[Metric]:
    sessions, labels = trader_sessions(), ["venue", "comp_id"]
    for kind, name, field, meaning in (
        (GaugeMetricFamily, "session_up", "connected", "Whether the trader is connected."),
        (GaugeMetricFamily, "live_orders", "live_orders", "Orders that the gateway holds for live."),
        (CounterMetricFamily, "orders", "orders", "Orders and replaces forwarded."),
        (CounterMetricFamily, "blocked", "blocked", "Messages held back."),
        (CounterMetricFamily, "fills", "fills", "Fills, corrections and busts that passed."),
    ):
        family = kind(f"reflector_fix_{name}", meaning, labels=labels)
        for session in sessions:
            family.add_metric([session.venue, session.comp_id], getattr(session, field))
        yield family
    copies = GaugeMetricFamily("reflector_fix_drop_copy_up", "Whether it is logged on.", labels=["venue"])
    for copy in copy_sessions():
        copies.add_metric([copy.venue], copy.connected)
    yield copies
    waiting = UnbookedFill.objects.filter(outcome="").count()
    yield GaugeMetricFamily("reflector_fix_unbooked_fills", "Fills that await a risk manager.", waiting)


def _trader_session(row: InlineSession) -> TraderSession:
    named = {"venue": row.venue, "comp_id": row.comp_id, "user": row.user, "connected": row.connected}
    if row.connected and row.seen_at < timezone.now() - SILENCE:
        named |= {"connected": False, "since": row.seen_at, "ended_by": "its node has gone silent"}
    return msgspec.convert(row.figures | named, TraderSession)
