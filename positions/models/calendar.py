from django.db import models

from rates.models import Currency


class BusinessDate(models.Model):
    """One row. Only a roll moves it."""

    date = models.DateField()
    rolled_at = models.DateTimeField(null=True)
    # Currency -> its rate at that roll, as text.
    opening_rates = models.JSONField(default=dict, db_default={})

    class Meta:
        constraints = [models.CheckConstraint(condition=models.Q(id=1), name="one_business_date")]

    def __str__(self) -> str:
        return self.date.isoformat()


class Holiday(models.Model):
    """A day on which a currency does not settle, beyond those of its built-in calendar."""

    currency = models.ForeignKey(Currency, models.PROTECT)
    date = models.DateField()

    class Meta:
        ordering = ["currency_id", "date"]
        constraints = [models.UniqueConstraint(fields=["currency", "date"], name="holiday_once")]

    def __str__(self) -> str:
        return f"{self.currency_id} {self.date}"
