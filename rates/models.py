from django.db import models
from django.utils import timezone

from common.amounts import DECIMALS
from common.shapes import CURRENCY_PATTERN
from rates.fat_finger import HIGHEST_RATE, LOWEST_RATE, QUOTED_PER, RATE_DECIMALS, RESERVE


class Currency(models.Model):
    """A row of the reference table. Only rates.table, settlement_lags and forward_terms write it."""

    code = models.CharField(max_length=16, primary_key=True)
    decimals = models.PositiveSmallIntegerField(default=2, help_text="A computed leg is rounded to these.")
    rate = models.DecimalField(max_digits=7 + RATE_DECIMALS, decimal_places=RATE_DECIMALS)
    quoted_per = models.PositiveIntegerField(
        default=1, db_default=1, help_text="The guard's range applies to the price of this many units."
    )
    # The first that it was given, the built-in one aside. It is the opening rate until there is a roll.
    first_rate = models.DecimalField(
        max_digits=7 + RATE_DECIMALS, decimal_places=RATE_DECIMALS, null=True, editable=False
    )
    confirmed_at = models.DateTimeField()
    source = models.TextField()
    # Of the feeds' price that last set the rate or kept it fresh. Empty if anyone else did.
    confidence = models.CharField(max_length=16, blank=True, default="", db_default="", editable=False)
    settlement_days = models.PositiveSmallIntegerField(
        null=True, blank=True, help_text="Days from a trade to spot. Blank for the market's convention."
    )
    non_deliverable = models.BooleanField(
        null=True, blank=True, help_text="Whether it may be traded as an NDF. Unknown: as the market does."
    )
    carry_percent = models.DecimalField(
        max_digits=6,
        decimal_places=2,
        null=True,
        blank=True,
        help_text="The most that interest can explain of a forward price in a year. Blank for 10.",
    )

    class Meta:
        ordering = ["code"]
        verbose_name_plural = "currencies"
        permissions = [("force_rate", "Can force a rate past the factor-of-2 guard")]
        constraints = [
            models.CheckConstraint(
                condition=models.Q(code__regex=f"^{CURRENCY_PATTERN}$"), name="currency_code"
            ),
            models.CheckConstraint(condition=models.Q(decimals__lte=DECIMALS), name="currency_decimals"),
            models.CheckConstraint(
                condition=models.Q(
                    rate__gte=LOWEST_RATE / models.F("quoted_per"),
                    rate__lte=HIGHEST_RATE / models.F("quoted_per"),
                ),
                name="currency_quote_range",
            ),
            models.CheckConstraint(condition=models.Q(quoted_per__in=QUOTED_PER), name="currency_quoted_per"),
            models.CheckConstraint(
                condition=~models.Q(code=RESERVE) | models.Q(rate=1), name="reserve_is_one"
            ),
        ]

    def __str__(self) -> str:
        return self.code


class RateHold(models.Model):
    """Only rates.holds writes it."""

    currency = models.OneToOneField(Currency, models.CASCADE, primary_key=True, related_name="hold")
    since = models.DateTimeField()
    reason = models.TextField()
    markets = models.JSONField()
    # In USD, by the feeds. It may be outside the range of a rate.
    price = models.DecimalField(max_digits=48, decimal_places=18, null=True)

    class Meta:
        ordering = ["pk"]
        default_permissions = ()

    def __str__(self) -> str:
        return f"the hold on {self.pk}"


class RateSnapshot(models.Model):
    """The whole table after an update. The newest one's version is the table's."""

    version = models.BigIntegerField(primary_key=True)
    taken_at = models.DateTimeField(default=timezone.now, db_index=True)
    actor = models.TextField()
    rates = models.JSONField()

    def __str__(self) -> str:
        return f"rates version {self.version}"
