"""Loads what the rules of a fill need."""

from collections.abc import Collection

from django.db.models import Q

from positions import calendar
from positions.models import Pool
from positions.rules.fills import Context, Owner
from rates import table


def load(
    *, within: str = "", names: Collection[str] | None = None, credentials: Collection[int] = ()
) -> Context:
    """Every user, or only those with these `names` or `credentials`. `within` is the caller's pool."""
    users = Pool.objects.exclude(expiry="")
    if names is not None:
        owners = (
            Pool.objects.filter(credentials__in=credentials).values_list("pk", flat=True)
            if credentials
            else []
        )
        users = users.filter(Q(name__in=names) | Q(pk__in=list(owners)))
    top = Pool.objects.filter(name=within).values_list("pk", flat=True).first() if within else None
    by_name, by_credential = {}, {}
    for user in users.only("name", "expiry", "path").prefetch_related("credentials"):
        venues = {credential.venue for credential in user.credentials.all()}
        # With one venue there is no doubt which is meant, and the fill is known again when a file names it.
        sole_venue = venues.pop() if len(venues) == 1 else ""
        by_name[user.name] = Owner(
            user.pk, user.name, user.expiry, sole_venue, not within or top in user.path
        )
        for credential in user.credentials.all():
            by_credential[credential.id] = by_name[user.name]._replace(venue=credential.venue)
    return Context(by_name, by_credential, table.current_decimals(), calendar.added_holidays())
