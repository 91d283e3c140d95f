"""Each pool's settings and place in its tree, as they were after any event."""

from collections.abc import Collection

from django.db.models import Q, QuerySet
from django.db.models.expressions import RawSQL

from common.shapes import convert, to_json_data
from positions.models import Pool, PoolVersion
from positions.pools import lookup
from positions.rules.pool_definition import PoolDefinition


def record(pool_ids: Collection[int], seq: int) -> None:
    """As these pools are stored now, after the event `seq`. One that is gone ends with it."""
    ids = RawSQL("SELECT unnest(%s::bigint[])", [list(pool_ids)])
    PoolVersion.objects.filter(pool_id__in=ids, until=None).update(until=seq)
    PoolVersion.objects.bulk_create(
        PoolVersion(
            pool_id=pool.pk,
            name=pool.name,
            path=pool.path,
            settings=to_json_data(lookup.definition(pool)),
            resync_required=pool.resync_required,
            since=seq,
        )
        for pool in lookup.with_details(Pool.objects.filter(pk__in=ids))
    )


def after(seq: int) -> QuerySet[PoolVersion]:
    return during(seq, seq)


def during(first_seq: int, last_seq: int) -> QuerySet[PoolVersion]:
    return PoolVersion.objects.filter(Q(until=None) | Q(until__gt=first_seq), since__lte=last_seq)


def definition(version: PoolVersion) -> PoolDefinition:
    found: PoolDefinition = convert(version.settings, PoolDefinition)
    return found
