from django.contrib.auth.models import Group
from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import Q

from positions.models import Order


class UsageSpell(models.Model):
    """A time in which a pool used one whole percent of its tightest limit. Time at 0 has no row."""

    # No foreign key: a pool may be deleted between reading the runtime and writing this.
    pool_id = models.BigIntegerField()
    percent = models.PositiveIntegerField()
    since = models.DateTimeField()
    until = models.DateTimeField(null=True)

    class Meta:
        default_permissions = ()
        indexes = [
            models.Index(fields=["pool_id", "until"], name="spell_by_pool"),
            models.Index(fields=["until"], name="spell_by_end"),
        ]
        constraints = [
            models.UniqueConstraint(fields=["pool_id"], condition=Q(until=None), name="one_open_spell")
        ]

    def __str__(self) -> str:
        return f"pool {self.pool_id} at {self.percent}%"


class ShippedRole(models.Model):
    """What `desk.roles` has offered to a group. A group that the site has deleted is not made again."""

    name = models.CharField(primary_key=True, max_length=40)
    group = models.OneToOneField(Group, models.SET_NULL, null=True, related_name="+")
    offered = ArrayField(models.TextField())

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.name


class StuckOrder(Order):
    """Carries the permission of the desk's control."""

    class Meta:
        proxy = True
        default_permissions = ()
        permissions = [("end_order", "Can end a stuck order")]
