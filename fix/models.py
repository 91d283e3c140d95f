"""Venues, users and credentials are named here, not referred to: a fill or a session may outlive them."""

from django.db import models
from django.db.models import Q
from django.utils import timezone


class Venue(models.Model):
    """Only fix.venues writes it."""

    name = models.CharField(max_length=100, unique=True, help_text="As the credentials of users name it.")
    settings = models.JSONField(default=dict)

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name


class InlineSession(models.Model):
    """The latest connection of one credential, as its node last published it."""

    venue = models.CharField(max_length=100)
    comp_id = models.CharField(max_length=100)
    user = models.CharField(max_length=100)
    # Grows with each logon, on whichever node. A node that has a lower one has an outdated list of orders.
    logon_id = models.BigIntegerField(db_column="visit")
    node = models.CharField(max_length=100)
    connected = models.BooleanField()
    seen_at = models.DateTimeField()
    figures = models.JSONField()
    # The live orders, for the node that takes the next logon. None while they may still change.
    live_orders = models.BinaryField(null=True, db_column="handover")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["venue", "comp_id"], name="inline_session_once")]

    def __str__(self) -> str:
        return f"{self.comp_id} at {self.venue}"


class DropCopySession(models.Model):
    venue = models.CharField(max_length=100)
    sender = models.CharField(max_length=100)
    target = models.CharField(max_length=100)
    next_in = models.BigIntegerField(default=1)
    next_out = models.BigIntegerField(default=1)
    node = models.CharField(max_length=100, blank=True)
    # New with each connection, so that a write that comes late from an earlier one changes nothing.
    holder = models.CharField(max_length=32, blank=True)
    held_until = models.DateTimeField(default=timezone.now)
    up_since = models.DateTimeField(null=True)
    problem = models.TextField(blank=True)
    alerted = models.BooleanField(default=False)
    fills = models.BigIntegerField(default=0)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["venue", "sender", "target"], name="drop_copy_session_once")
        ]

    def __str__(self) -> str:
        return f"the drop copy of {self.venue}"


class UnbookedFill(models.Model):
    """A venue's report of a trade that could not be booked, kept whole."""

    venue = models.CharField(max_length=100)
    user = models.CharField(max_length=100, blank=True)
    digest = models.CharField(max_length=64, unique=True, help_text="The same for a resend.")
    trade = models.BinaryField(help_text="A fix.trades.Trade, in MessagePack.")
    cause = models.TextField()
    awaits_fill = models.BooleanField(default=False, help_text="It amends a fill that may yet come.")
    received_at = models.DateTimeField(default=timezone.now)
    outcome = models.CharField(max_length=10, blank=True, help_text="booked or dismissed")
    settled_by = models.TextField(blank=True)
    holds_order = models.BooleanField(default=False, help_text="Its order may still reserve for it.")

    class Meta:
        permissions = [("settle_unbookedfill", "Can book or dismiss an unbooked fill")]
        indexes = [models.Index(fields=["user"], condition=Q(outcome=""), name="unbooked_open")]

    def __str__(self) -> str:
        return f"unbooked fill {self.pk}"


class Sighting(models.Model):
    """By which ways a fill came, at a venue that is both inline and copied."""

    venue = models.CharField(max_length=100)
    user = models.CharField(max_length=100)
    comp_id = models.CharField(max_length=100)
    trade_date = models.DateField()
    exec_id = models.CharField(max_length=100)
    order_id = models.CharField(max_length=100, blank=True)
    seen_at = models.DateTimeField(default=timezone.now, db_index=True)
    in_doubt = models.BooleanField(help_text="It came only by drop copy, and no alert has said so.")

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["exec_id", "trade_date", "user", "venue"], name="sighting_once")
        ]
        indexes = [models.Index(fields=["venue"], condition=Q(in_doubt=True), name="sighting_in_doubt")]

    def __str__(self) -> str:
        return self.exec_id
