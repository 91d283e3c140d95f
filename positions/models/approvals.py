from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import Q
from django.utils import timezone

from common.amounts import with_separators


class Approval(models.Model):
    """A change that waits for a second person, or did. Only positions.approvals.requests writes it."""

    class Kind(models.TextChoices):
        POOLS = "pools"
        DELETION = "deletion"
        ADJUSTMENT = "adjustment"
        FILLS = "fills"
        RATES = "rates"
        ORDER = "order"
        UNDO = "undo"

    class Status(models.TextChoices):
        PENDING = "pending"
        APPROVED = "approved"
        REJECTED = "rejected"
        LAPSED = "lapsed"

    APPROVED_BY = ", approved by "

    # As the caller may read them, on a row from positions.visibility.
    shown_reason: str
    shown_remark: str

    kind = models.CharField(max_length=10, choices=Kind)
    # What is carried out, and the same for people to read.
    terms = models.JSONField()
    lines = ArrayField(models.TextField())
    pool = models.CharField(max_length=100, blank=True, help_text="Its customer may see the request.")
    # Of the kind, the terms and who asked: a retry finds its first try.
    digest = models.CharField(max_length=64)

    asked_at = models.DateTimeField(default=timezone.now)
    asked_by = models.TextField()
    # Every name under which that person was known then; see positions.approvals.requests.names_of.
    askers_names = ArrayField(models.TextField())
    scope = models.CharField(max_length=100, blank=True, help_text="The pool that the asker is bound to.")
    reason = models.TextField(blank=True)

    status = models.CharField(max_length=10, choices=Status, default=Status.PENDING)
    decided_at = models.DateTimeField(null=True)
    decided_by = models.TextField(blank=True)
    remark = models.TextField(blank=True)

    class Meta:
        default_permissions = ()
        permissions = [("approve_change", "Can approve or reject what another person has asked for")]
        constraints = [
            models.UniqueConstraint(fields=["digest"], condition=Q(status="pending"), name="asked_once")
        ]

    def __str__(self) -> str:
        return f"request {self.pk}"

    @property
    def both_names(self) -> str:
        return f"{self.asked_by}{self.APPROVED_BY}{self.decided_by}"

    @property
    def summary(self) -> str:
        more = len(self.lines) - 3
        return "; ".join(self.lines[:3]) + (f"; and {more:,} more" if more > 0 else "")

    @property
    def notice(self) -> str:
        return f"This waits for a second person, as {self}: {with_separators(self.summary)}."
