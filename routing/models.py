from django.core.exceptions import ValidationError
from django.db import models

from common.errors import Refused
from routing.store.records import MAX_NAME_LENGTH, check_exchange


def validate_exchange(name: str) -> None:
    try:
        check_exchange(name)
    except Refused as refusal:
        raise ValidationError(refusal.message) from None


class ExchangeFee(models.Model):
    """What an exchange keeps of each trade. Only routing.fees writes it."""

    exchange = models.CharField(
        max_length=MAX_NAME_LENGTH,
        unique=True,
        validators=[validate_exchange],
        help_text="As in its prices. Upper and lower case differ.",
    )
    percent = models.DecimalField(
        max_digits=8, decimal_places=6, help_text="The taker fee: 0.26 is 0.26% of what a trade buys."
    )

    class Meta:
        ordering = ["exchange"]
        constraints = [
            models.CheckConstraint(
                condition=models.Q(percent__gte=0, percent__lt=100),
                name="exchange_fee_range",
                violation_error_message="A fee is at least 0 and below 100 percent.",
            )
        ]

    def __str__(self) -> str:
        return self.exchange
