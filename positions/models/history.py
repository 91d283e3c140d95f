"""What the past is read from, besides fills, rate snapshots and the event log."""

from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models
from django.db.models import Q

# Pools are named by plain ids here, since their history outlives them.


class HistoryStart(models.Model):
    """One row."""

    began_at = models.DateTimeField(help_text="Closes, peaks and breaches are on record from then.")
    pools_from = models.DateTimeField(null=True, help_text="Set if the log does not give earlier settings.")

    class Meta:
        default_permissions = ()
        constraints = [models.CheckConstraint(condition=Q(id=1), name="one_history_start")]

    def __str__(self) -> str:
        return f"history since {self.began_at}"


class PoolVersion(models.Model):
    """A pool from one event until another. Only positions.pools.versions writes it."""

    pool_id = models.BigIntegerField()
    name = models.CharField(max_length=100)
    path = ArrayField(models.BigIntegerField())
    settings = models.JSONField()  # as in the settings file
    resync_required = models.BooleanField()
    since = models.BigIntegerField()
    until = models.BigIntegerField(null=True)

    class Meta:
        default_permissions = ()
        indexes = [
            models.Index(fields=["pool_id", "since"], name="version_by_pool"),
            models.Index(fields=["name"], name="version_by_name"),
            GinIndex(fields=["path"], name="version_by_ancestor"),
        ]

    def __str__(self) -> str:
        return f"{self.name} from event {self.since}"


class DayEnd(models.Model):
    """The roll out of a business date."""

    class Closes(models.TextChoices):
        DUE = "due"
        MADE = "made"
        NONE = "none"  # It was rolled by an earlier release.

    date = models.DateField(primary_key=True)
    seq = models.BigIntegerField(unique=True)
    at = models.DateTimeField()
    # None if an earlier release had pruned them.
    rates = models.JSONField(null=True)
    rates_version = models.BigIntegerField(null=True)
    closes = models.CharField(max_length=4, choices=Closes, default=Closes.DUE)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"the end of {self.date}"


class StoredClose(models.Model):
    """Written once, and never pruned."""

    pool_id = models.BigIntegerField()
    date = models.DateField()
    content = models.BinaryField()  # a packed positions.history.closes.Figures

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["pool_id", "date"], name="close_once")]

    def __str__(self) -> str:
        return f"the close of pool {self.pool_id} on {self.date}"


class OvernightOrder(models.Model):
    """An order as it stood at the rolls out of the dates from `since` to before `until`.

    A trigger adds it when a live order first changes on a later date. It goes once those closes are made.
    """

    user_id = models.BigIntegerField()
    record = models.TextField()
    since = models.DateField()
    until = models.DateField()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"an order of user {self.user_id} until {self.until}"


class LimitPeak(models.Model):
    """The highest use of a limit that was seen on a business date. It moves into that date's close."""

    date = models.DateField()
    pool_id = models.BigIntegerField()
    code = models.CharField(max_length=40)
    subject = models.TextField()
    percent = models.FloatField()
    at = models.DateTimeField()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["date", "pool_id", "code", "subject"], name="peak_once")
        ]

    def __str__(self) -> str:
        return f"{self.code} of pool {self.pool_id} at {self.percent}%"


class Breach(models.Model):
    """A time in which a value was seen above its limit."""

    pool_id = models.BigIntegerField()
    code = models.CharField(max_length=40)
    subject = models.TextField()
    began_at = models.DateTimeField()
    ended_at = models.DateTimeField(null=True)
    peak_at = models.DateTimeField()
    # At the peak.
    value = models.DecimalField(max_digits=48, decimal_places=8)
    limit = models.DecimalField(max_digits=24, decimal_places=8)

    class Meta:
        default_permissions = ()
        indexes = [
            models.Index(fields=["pool_id", "ended_at"], name="breach_by_pool"),
            models.Index(fields=["pool_id"], condition=Q(ended_at=None), name="breach_open"),
        ]

    def __str__(self) -> str:
        return f"{self.code} of pool {self.pool_id} since {self.began_at}"


class Scenario(models.Model):
    """Moves of rates, saved for the stress test."""

    name = models.CharField(max_length=100)
    scope = models.CharField(max_length=100, blank=True, help_text="The pool of the customer that saved it.")
    moves = models.JSONField()

    class Meta:
        default_permissions = ()
        permissions = [("save_scenario", "Can save and delete stress scenarios")]
        constraints = [models.UniqueConstraint(fields=["scope", "name"], name="scenario_once")]

    def __str__(self) -> str:
        return self.name
