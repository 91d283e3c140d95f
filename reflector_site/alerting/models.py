from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models.functions import Now

from common.models import Alert


class Destination(models.Model):
    name = models.CharField(max_length=100, unique=True, help_text="Pages and logs show only this.")
    # A secret: not even `dumpdata` writes it out.
    url = models.TextField("URL", serialize=False)
    service = models.CharField(max_length=100, editable=False)
    codes = ArrayField(
        models.CharField(max_length=40),
        default=list,
        blank=True,
        help_text="Separated by commas, such as DOWNSIDE, RESYNC_REQUIRED. Empty: every code.",
    )
    pool = models.CharField(max_length=100, blank=True)
    enabled = models.BooleanField(default=True)

    # By Postgres' clock. A worker that takes a turn moves it on, which keeps the others off.
    next_try_at = models.DateTimeField(db_default=Now(), editable=False)
    turn = models.BigIntegerField(default=0, editable=False)
    failures = models.PositiveIntegerField(default=0, editable=False)
    last_error = models.TextField(blank=True, editable=False)
    last_sent_at = models.DateTimeField("last sent", null=True, editable=False)

    def __str__(self) -> str:
        return self.name


class Delivery(models.Model):
    """An alert that a destination has not yet taken."""

    # No constraint: an alert commits with a fill, which must not fail because a destination has gone.
    destination = models.ForeignKey(Destination, models.CASCADE, "waiting", db_constraint=False)
    alert = models.ForeignKey(Alert, models.CASCADE, "+")
    queued_at = models.DateTimeField(db_default=Now(), db_index=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"alert {self.alert_id} to destination {self.destination_id}"
