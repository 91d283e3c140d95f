"""An alert is queued for its destinations in the transaction that raises it, so none is missed."""

from common.models import Alert
from positions.models import Pool
from reflector_site.alerting import rules
from reflector_site.alerting.models import Delivery, Destination


def queue(instance: Alert, created: bool, raw: bool, **_: object) -> None:
    if raw or not created:
        return
    filters = list(Destination.objects.filter(enabled=True).values_list("pk", "codes", "pool"))
    path = _path_of(instance.pool) if instance.pool and any(pool for *_, pool in filters) else set()
    Delivery.objects.bulk_create(
        Delivery(destination_id=number, alert=instance)
        for number, codes, pool in filters
        if rules.is_wanted(codes, pool, instance.code, path)
    )


def _path_of(pool: str) -> set[str]:
    ids = Pool.objects.filter(name=pool).values_list("path", flat=True).first() or []
    return {pool, *Pool.objects.filter(pk__in=ids).values_list("name", flat=True)}
