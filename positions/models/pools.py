"""Pools and what belongs to them. Only positions.pools.changes writes these."""

from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models
from django.db.models import Q

from positions.rules import pool_definition
from positions.rules.modes import Mode
from positions.rules.pool_definition import HIGHEST_VOLATILITY, LOWEST_VOLATILITY, VOLATILITY_DECIMALS
from rates.models import Currency


class Expiry(models.TextChoices):
    SETTLEMENT = "settlement"
    EVERGREEN = "evergreen"


def default_alert_levels() -> list[int]:
    """A migration names it here."""
    return pool_definition.default_alert_levels()


class Pool(models.Model):
    name = models.CharField(max_length=100, unique=True)
    parent = models.ForeignKey("self", models.PROTECT, null=True, blank=True, related_name="children")
    # Ids from the root down to this pool, so that a subtree is one indexed condition.
    path = ArrayField(models.BigIntegerField(), default=list, editable=False)
    expiry = models.CharField(
        max_length=10, choices=Expiry, blank=True, help_text="With one, the pool is a user; without, a group."
    )
    mode = models.CharField(max_length=12, choices=Mode, default=Mode.NORMAL)
    # Scope -> the mode that it asked for; see positions.rules.modes.
    mode_set_by = models.JSONField(default=dict, editable=False)

    # As in the settings file, but for the limits that have tables of their own.
    limits = models.JSONField(default=dict, editable=False)
    # As in the settings file; null while there is none.
    temporary = models.JSONField(null=True, editable=False)
    four_eyes = models.BooleanField(
        default=False,
        db_default=False,
        help_text="Only at a root: whatever loosens its tree waits for a second person.",
    )
    all_dates = models.BooleanField(
        default=False,
        db_default=False,
        help_text="Only at a root: the position limits of its tree hold on every coming date.",
    )
    confidential = models.BooleanField(
        default=False,
        db_default=False,
        help_text="Hides its name, baskets and figures from the keys, logins and FIX sessions below it.",
    )

    heartbeat_seconds = models.PositiveIntegerField(
        null=True, blank=True, help_text="The pool counts as unplugged after this long without a heartbeat."
    )
    heartbeat_set_at = models.DateTimeField(null=True, editable=False)
    max_rate_age_seconds = models.PositiveIntegerField(null=True, blank=True)
    alert_levels = ArrayField(
        models.PositiveSmallIntegerField(), default=default_alert_levels, blank=True, help_text="Percent."
    )
    resync_required = models.BooleanField(default=False, editable=False)
    # When it was last asked for, and which keys have answered since.
    resync_asked_at = models.DateTimeField(null=True, editable=False)
    resynced_by = ArrayField(models.TextField(), default=list, editable=False)
    fill_unbooked = models.BooleanField(default=False, editable=False)

    class Meta:
        ordering = ["name"]
        indexes = [
            GinIndex(fields=["path"], name="pool_by_ancestor"),
            models.Index(fields=["id"], condition=Q(temporary__isnull=False), name="pool_with_temporary"),
        ]
        permissions = [
            ("change_mode", "Can change a pool's mode"),
            ("change_limit", "Can change a pool's limits"),
            ("release_resync", "Can release a user that awaits a resync"),
        ]
        constraints = [
            models.CheckConstraint(condition=~Q(name=""), name="pool_has_name"),
            models.CheckConstraint(condition=~Q(parent=models.F("id")), name="pool_not_own_parent"),
            models.CheckConstraint(condition=Q(expiry__in=["", *Expiry.values]), name="pool_expiry"),
            models.CheckConstraint(condition=Q(mode__in=Mode.values), name="pool_mode"),
        ]

    def __str__(self) -> str:
        return self.name

    @property
    def is_user(self) -> bool:
        return bool(self.expiry)

    @property
    def tree(self) -> int:
        return int(self.path[0])


class RecordedStop(models.Model):
    """A stop that went to the runtime first and has been taken into account, so that it is only once."""

    id = models.CharField(primary_key=True, max_length=32)
    in_runtime = models.BooleanField(default=True, db_index=True)

    def __str__(self) -> str:
        return self.id


class Credential(models.Model):
    """How a venue knows a user."""

    id = models.BigIntegerField(primary_key=True)
    user = models.ForeignKey(Pool, models.CASCADE, related_name="credentials")
    venue = models.CharField(max_length=100, blank=True)
    comp_id = models.CharField(max_length=100, blank=True)

    class Meta:
        ordering = ["id"]
        constraints = [
            models.UniqueConstraint(
                fields=["venue", "comp_id"], condition=~Q(comp_id=""), name="comp_id_once"
            )
        ]

    def __str__(self) -> str:
        return f"{self.id} {self.venue} {self.comp_id}"


class CurrencyLimit(models.Model):
    pool = models.ForeignKey(Pool, models.CASCADE, related_name="currency_limits")
    currency = models.ForeignKey(Currency, models.PROTECT)
    limit = models.DecimalField(max_digits=24, decimal_places=8, help_text="In that currency.")

    class Meta:
        ordering = ["currency_id"]
        constraints = [
            models.UniqueConstraint(fields=["pool", "currency"], name="currency_limit_once"),
            models.CheckConstraint(condition=Q(limit__gte=0), name="currency_limit_not_negative"),
        ]

    def __str__(self) -> str:
        return f"{self.currency_id} {self.limit:f}"


class Basket(models.Model):
    pool = models.ForeignKey(Pool, models.CASCADE, related_name="baskets")
    name = models.CharField(max_length=100)
    currencies = ArrayField(models.CharField(max_length=16))
    limit = models.DecimalField(max_digits=18, decimal_places=2, help_text="USD")

    class Meta:
        ordering = ["id"]
        constraints = [
            models.UniqueConstraint(fields=["pool", "name"], name="basket_once"),
            models.CheckConstraint(condition=Q(limit__gte=0), name="basket_limit_not_negative"),
        ]

    def __str__(self) -> str:
        return self.name


class Volatility(models.Model):
    pool = models.ForeignKey(Pool, models.CASCADE, related_name="volatilities")
    currency = models.ForeignKey(Currency, models.PROTECT)
    factor = models.DecimalField(max_digits=3 + VOLATILITY_DECIMALS, decimal_places=VOLATILITY_DECIMALS)

    class Meta:
        ordering = ["currency_id"]
        verbose_name_plural = "volatilities"
        constraints = [
            models.UniqueConstraint(fields=["pool", "currency"], name="volatility_once"),
            models.CheckConstraint(
                condition=Q(factor__gte=LOWEST_VOLATILITY, factor__lte=HIGHEST_VOLATILITY),
                name="volatility_range",
            ),
        ]

    def __str__(self) -> str:
        return f"{self.currency_id} x {self.factor:f}"
