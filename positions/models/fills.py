from datetime import date, timedelta

from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import Case, F, OuterRef, Q, Subquery, When
from django.db.models.functions import Cast, Coalesce, Greatest, Now

from common.amounts import MAX_AMOUNT
from positions.models.pools import Pool


def counts_on(day: date) -> Q:
    """Fills that have not expired on that business date."""
    return Q(expires_on=None) | Q(expires_on__gt=day)


def counting(day: date) -> "models.QuerySet[Fill]":
    return Fill.objects.filter(counts_on(day), validity=True)


def event_of(field: str) -> Case:
    imported = Import.objects.filter(pk=OuterRef(field) * -1).values("seq")
    return Case(When(**{f"{field}__lt": 0}, then=Subquery(imported)), default=F(field))


class Import(models.Model):
    """A file of fills that was booked, or the undoing of one."""

    seq = models.BigIntegerField(null=True, help_text="Its event.")
    # Of the file and the user that it was for. Imports of earlier releases have none, and cannot be undone.
    digest = models.CharField(max_length=32, blank=True, db_default="")
    name = models.CharField(max_length=100, blank=True, db_default="")
    summary = models.TextField(blank=True, db_default="")
    actor = models.TextField(blank=True, db_default="")
    at = models.DateTimeField(null=True)
    users = ArrayField(models.BigIntegerField(), null=True)
    approval = models.BigIntegerField(null=True, help_text="The request in which its adjustments waited.")
    undone_seq = models.BigIntegerField(null=True, help_text="The last event that undid any of it.")

    def __str__(self) -> str:
        return f"import {self.pk}"


class Confirmation(models.Model):
    """Something else has reported what an import did to a fill, so undoing that import leaves the fill."""

    # No foreign keys: their checks would make a fill wait for the long transaction of an undo.
    of_import = models.BigIntegerField()
    fill_id = models.BigIntegerField()
    digest = models.CharField(max_length=32, blank=True, help_text="Of the file that did, if one did.")

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["of_import", "fill_id", "digest"], name="confirmation_once")
        ]

    def __str__(self) -> str:
        return f"confirmation of fill {self.fill_id}"


class OpeningBalance(models.Model):
    """A balance that a file has stated, and what the user's fills came to when it did."""

    user = models.ForeignKey(Pool, models.CASCADE, related_name="+", db_index=False)
    currency = models.CharField(max_length=16)
    date = models.DateField()
    value_date = models.DateField(null=True)
    amount = models.DecimalField(max_digits=24, decimal_places=8)
    of_fills = models.DecimalField(max_digits=38, decimal_places=8)

    class Meta:
        default_permissions = ()
        indexes = [models.Index(fields=["user", "date"], name="balance_by_user")]

    def __str__(self) -> str:
        return f"{self.currency} of pool {self.user_id} on {self.date}"


class Fill(models.Model):
    """A trade. It is never deleted: a bust or a correction makes it invalid."""

    user = models.ForeignKey(Pool, models.PROTECT, related_name="fills", db_index=False)
    venue_name = models.CharField(max_length=100, blank=True)
    trade_date = models.DateField()
    exec_id = models.CharField(max_length=100)

    buy_ccy = models.CharField(max_length=16)
    buy_amt = models.DecimalField(max_digits=24, decimal_places=8)
    sell_ccy = models.CharField(max_length=16)
    sell_amt = models.DecimalField(max_digits=24, decimal_places=8)
    settle_date = models.DateField()
    fixing_date = models.DateField(null=True, blank=True, help_text="Of an NDF, which counts through it.")
    expires_at_settlement = models.BooleanField()
    freed_on = models.DateField(
        null=True,
        blank=True,
        help_text="The business date on which it freed a live order, if after its trade date.",
    )
    belongs_to = models.DateField(
        null=True,
        blank=True,
        help_text="The business date of its gain and volume, if it amends a fill of an earlier one.",
    )
    states_date = models.BooleanField(
        null=True, help_text="Whether a report stated its settlement date. Unknown of old fills."
    )
    # The business date from which it no longer counts. It lasts at least until the roll after its trade,
    # and after it has freed an order.
    expires_on = models.GeneratedField(
        expression=Case(
            When(
                expires_at_settlement=True,
                then=Greatest(
                    Coalesce(Cast(F("fixing_date") + timedelta(days=1), models.DateField()), "settle_date"),
                    Cast(Greatest("trade_date", "freed_on") + timedelta(days=1), models.DateField()),
                ),
            )
        ),
        output_field=models.DateField(null=True),
        db_persist=True,
    )

    order_id = models.CharField(max_length=100, blank=True)
    corrects = models.CharField(max_length=100, blank=True, help_text="The exec_id that this one replaces.")
    internal = models.BooleanField(default=False)
    validity = models.BooleanField(default=True)
    usd_value = models.DecimalField(
        "USD value",
        max_digits=30,
        decimal_places=8,
        null=True,
        blank=True,
        help_text="Of an adjustment, when it was booked.",
    )

    priced_at = models.DateTimeField(
        db_default=Now(), help_text="Its trade time, or else when it was booked. A correction keeps it."
    )
    points = models.DecimalField(
        max_digits=30,
        decimal_places=8,
        null=True,
        blank=True,
        help_text="In USD, what its forward points would add to the gain of its day.",
    )

    # A swap is two rows, which are busted and corrected together.
    near_id = models.CharField(max_length=100, blank=True, db_default="", help_text="Of a swap's far leg.")
    far_id = models.CharField(max_length=100, blank=True, db_default="", help_text="Of a swap's near leg.")
    is_larger_leg = models.BooleanField(
        null=True, blank=True, help_text="Of a swap that was booked whole. The other leg is no volume."
    )

    # As the venue reported them; a credential may since have gone.
    credential_id = models.BigIntegerField(null=True, blank=True)
    seq_num = models.BigIntegerField(null=True, blank=True)
    comp_id = models.CharField(max_length=100, blank=True)
    taker = models.BooleanField(null=True, blank=True)
    client_id = models.CharField(max_length=100, blank=True)
    venue_order_id = models.CharField(max_length=100, blank=True, db_default="")
    transact_time = models.DateTimeField(null=True, blank=True)
    capture_id = models.CharField(
        max_length=10, blank=True, db_default="", help_text="Which id a trade capture report gave."
    )
    is_repeat = models.BooleanField(
        db_default=False, help_text="It reports the fill in `corrects` under another id, and never counts."
    )

    # The events that booked it and made it invalid. An import stores its rows before its event has a
    # number, so they hold minus its own; `event_of` resolves that.
    booked_seq = models.BigIntegerField()
    voided_seq = models.BigIntegerField(null=True, blank=True)
    of_import = models.BigIntegerField(
        null=True, blank=True, help_text="The import that it came from, if an approval or an undo booked it."
    )
    is_undone = models.BooleanField(db_default=False, help_text="An undo has changed its id, to free that.")

    class Meta:
        permissions = [("bust_fill", "Can bust a fill"), ("adjust_position", "Can adjust a position")]
        indexes = [
            models.Index(fields=["booked_seq"], name="fill_by_booking"),
            models.Index(
                fields=["voided_seq"], condition=Q(voided_seq__isnull=False), name="fill_by_voiding"
            ),
            models.Index(
                fields=["venue_order_id", "capture_id"],
                condition=~Q(venue_order_id=""),
                name="fill_by_venue_order",
            ),
            models.Index(fields=["of_import"], condition=Q(of_import__isnull=False), name="fill_by_import"),
            models.Index(fields=["expires_on"], name="fill_by_expiry"),
            models.Index(fields=["user", "order_id"], condition=~Q(order_id=""), name="fill_by_order"),
            models.Index(fields=["user", "corrects"], condition=~Q(corrects=""), name="fill_by_corrected"),
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["user", "exec_id", "trade_date", "venue_name"], name="fill_identity"
            ),
            models.CheckConstraint(condition=~Q(exec_id=""), name="fill_has_exec_id"),
            models.CheckConstraint(condition=~Q(buy_ccy=F("sell_ccy")), name="fill_two_currencies"),
            models.CheckConstraint(
                condition=Q(buy_amt__range=(0, MAX_AMOUNT), sell_amt__range=(0, MAX_AMOUNT))
                & (Q(buy_amt__gt=0) | Q(sell_amt__gt=0)),
                name="fill_amounts",
            ),
            models.CheckConstraint(
                condition=Q(settle_date__gte=F("trade_date")), name="fill_settles_after_trade"
            ),
            models.CheckConstraint(
                condition=Q(validity=True, voided_seq=None) | Q(validity=False, voided_seq__isnull=False),
                name="fill_validity",
            ),
        ]

    def __str__(self) -> str:
        return self.exec_id


class Completion(models.Model):
    """A later report has added a fill's order or date. These are the values that the fill had before."""

    fill = models.ForeignKey(Fill, models.PROTECT, related_name="completions")
    seq = models.BigIntegerField()  # as Fill.booked_seq
    order_id = models.CharField(max_length=100, blank=True)
    settle_date = models.DateField()
    freed_on = models.DateField(null=True)
    fixing_date = models.DateField(null=True)
    belongs_to = models.DateField(null=True)
    points = models.DecimalField(max_digits=30, decimal_places=8, null=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"completion of fill {self.fill_id}"
