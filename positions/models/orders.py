"""What is copied from the runtime into Postgres, and what is on its way there."""

from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import BrinIndex
from django.db import models
from django.db.models import Q


class Order(models.Model):
    """One decision, and what has since become of the order."""

    # Plain values, not foreign keys: a decision outlives its user, and may name one that never was.
    user_id = models.BigIntegerField(null=True)
    user = models.CharField(max_length=100)
    order_id = models.CharField(max_length=100)
    symbol = models.CharField(max_length=33)
    sender = models.TextField(blank=True, db_default="")

    decided_at = models.DateTimeField()
    business_date = models.DateField()
    accepted = models.BooleanField()
    reasons = models.JSONField()
    rates_version = models.BigIntegerField()

    status = models.CharField(max_length=16)
    # The runtime's own record (positions.rules.orders.records), from which a rebuild restores it.
    record = models.TextField()
    # The business date of its last change. None for a decision that reserves no id.
    remembered_on = models.DateField(null=True)
    # The same of a live order too. None in the rows of earlier releases.
    changed_on = models.DateField(null=True)
    # Fills booked up to this event are in the record, or came before the order.
    counted_seq = models.BigIntegerField()
    # Since when the venue has filled more of it than is booked.
    unbooked_since = models.DateTimeField(null=True)

    class Meta:
        indexes = [
            models.Index(fields=["user", "id"], name="order_by_user"),
            models.Index(fields=["user_id"], condition=Q(status__in=["live", "pending"]), name="order_live"),
            models.Index(fields=["remembered_on"], name="order_by_memory"),
            BrinIndex(fields=["decided_at"], name="order_by_time", autosummarize=True),
            models.Index(
                fields=["unbooked_since"],
                condition=Q(unbooked_since__isnull=False),
                name="order_awaits_fills",
            ),
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["order_id", "user_id", "business_date"],
                condition=Q(remembered_on__isnull=False),
                name="order_identity",
            )
        ]

    def __str__(self) -> str:
        return self.order_id


class Tree(models.Model):
    """How far one pool tree's runtime had got, as Postgres knows it. A runtime that says less is behind."""

    id = models.BigIntegerField(primary_key=True, help_text="The root pool's id; 0 for the directory.")
    generation = models.CharField(max_length=16, help_text="New with each rebuild.")
    opened = models.BooleanField(help_text="Whether this generation may have decided orders.")
    fills_seq = models.BigIntegerField(help_text="The last fill or roll event applied.")
    settings_seq = models.BigIntegerField(help_text="The event as of which settings were published.")
    copied = models.BigIntegerField(default=0, help_text="Lines of its order stream that Postgres holds.")
    copied_entry = models.CharField(max_length=42, default="0-0")

    def __str__(self) -> str:
        return f"tree {self.id}"


class StoredPosting(models.Model):
    """A positions.rules.fills.postings.Posting, kept until its tree has applied it."""

    tree = models.BigIntegerField()
    seq = models.BigIntegerField()
    after = models.BigIntegerField()
    events = ArrayField(models.BigIntegerField(), help_text="Those that it applies.")
    content = models.TextField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["tree", "seq"], name="posting_once")]

    def __str__(self) -> str:
        return f"posting {self.seq} of tree {self.tree}"
