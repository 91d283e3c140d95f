"""Past rates. A feed may store a snapshot every second, so a chart reads an even sample of them."""

from collections import defaultdict
from datetime import datetime
from decimal import Decimal

from rates import table
from rates.models import RateSnapshot


def steps(since: datetime, samples: int) -> dict[str, list[tuple[datetime, Decimal]]]:
    """Each currency's rate from `since` on, starting with the one that held then."""
    earlier = RateSnapshot.objects.filter(taken_at__lte=since).order_by("-taken_at")
    versions = RateSnapshot.objects.order_by("version").values_list("version", flat=True)
    first = earlier.values_list("version", flat=True).first() or versions.first() or 0
    last = table.version()
    chosen = {first + (last - first) * step // (samples - 1) for step in range(samples)}
    found = defaultdict(list)
    for snapshot in RateSnapshot.objects.filter(version__in=chosen).order_by("version"):
        for code, rate in snapshot.rates.items():
            found[code].append((max(snapshot.taken_at, since), Decimal(rate)))
    return found
