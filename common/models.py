"""What every app shares in Postgres: the event log, alerts, and who may do what."""

from django.conf import settings
from django.db import models
from django.utils import timezone


class Event(models.Model):
    """One change. A trigger refuses every edit and delete, other than marking a row applied
    and pruning the feeds' old rate updates.
    """

    seq = models.BigIntegerField(primary_key=True)
    at = models.DateTimeField(default=timezone.now)
    actor = models.TextField()
    kind = models.CharField(max_length=40)
    pool = models.CharField(max_length=100, blank=True)
    summary = models.TextField()
    reason = models.TextField(blank=True)
    data = models.JSONField(default=dict)
    applied_at = models.DateTimeField(null=True)
    revision = models.BigIntegerField(null=True)  # of the settings, if it made a new one
    # An event about several pools is followed by a part for each, which that pool's history shows instead.
    part_of = models.BigIntegerField(null=True)

    class Meta:
        indexes = [
            models.Index(fields=["seq"], condition=models.Q(applied_at=None), name="event_pending"),
            models.Index(fields=["kind", "seq"], name="event_by_kind"),
            models.Index(fields=["pool", "seq"], name="event_by_pool"),
            models.Index(fields=["at", "seq"], name="event_by_time"),
        ]

    def __str__(self) -> str:
        return f"{self.seq}: {self.summary}"


class SettingsRevision(models.Model):
    """One row, counting changes of settings. It tells whether a snapshot file is ahead of the database."""

    number = models.BigIntegerField(default=0)

    def __str__(self) -> str:
        return f"revision {self.number}"


class Alert(models.Model):
    raised_at = models.DateTimeField(default=timezone.now)
    code = models.CharField(max_length=40)
    pool = models.CharField(max_length=100, blank=True)
    subject = models.TextField(blank=True, help_text="The limit, order or currency that it is about.")
    level = models.PositiveSmallIntegerField(null=True, blank=True, help_text="Percent of the limit.")
    # The level at which that use has stood since, if it has fallen. Only a rise above it alerts again.
    fell_to = models.PositiveSmallIntegerField(null=True, editable=False)
    message = models.TextField()
    mailed = models.BooleanField(default=False)
    acknowledged_at = models.DateTimeField(null=True, blank=True)
    acknowledged_by = models.TextField(blank=True)

    class Meta:
        permissions = [("acknowledge_alert", "Can acknowledge an alert")]
        indexes = [
            models.Index(fields=["pool"], condition=models.Q(acknowledged_at=None), name="alert_open"),
            models.Index(fields=["id"], condition=models.Q(mailed=False), name="alert_unmailed"),
            models.Index(fields=["pool", "subject"], name="alert_by_subject"),
        ]

    def __str__(self) -> str:
        return self.message


class Role(models.TextChoices):
    GATEWAY = "gateway"
    FEED = "feed"
    VIEWER = "viewer"
    RISK = "risk"


class ApiKey(models.Model):
    name = models.CharField(max_length=100)
    role = models.CharField(max_length=10, choices=Role)
    pool = models.CharField(max_length=100, blank=True, help_text="The key reaches only this pool's subtree.")
    digest = models.CharField(max_length=64, unique=True, editable=False)
    created_at = models.DateTimeField(default=timezone.now)
    revoked_at = models.DateTimeField(null=True, blank=True)
    # The id of the login that made it, and so was shown its token. It outlives that login.
    made_by = models.BigIntegerField(null=True, editable=False)

    class Meta:
        verbose_name = "API key"
        constraints = [
            models.UniqueConstraint(fields=["name"], condition=models.Q(revoked_at=None), name="key_name"),
            models.CheckConstraint(condition=models.Q(role__in=Role.values), name="key_role"),
        ]

    def __str__(self) -> str:
        return self.name


class LoginScope(models.Model):
    """Makes a login a customer's: it sees one pool's subtree and nothing else."""

    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE, related_name="scope")
    pool = models.CharField(max_length=100)

    def __str__(self) -> str:
        return self.pool
