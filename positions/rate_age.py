"""Currencies that are in use while their rates are days old. Orders are still decided on those."""

from collections.abc import Collection

from django.db import transaction
from django.utils import timezone

from common import alerts
from common.models import Alert
from common.postgres.locks import Lock, holding
from positions.models import Order
from positions.runtime import directory, pool_state
from rates.fat_finger import RESERVE
from rates.models import Currency
from rates.table import OLD_AGE

CODE = "RATES_OLD"

_LATEST_ORDERS = 1000


def warning(codes: Collection[str]) -> str:
    if len(codes) == 1:
        return f"The rate of {min(codes)} is over {OLD_AGE.days} days old, and orders are decided on it"
    named = f"The rates of {', '.join(sorted(codes)):.200}" if codes else "Some reference rates"
    return f"{named} are over {OLD_AGE.days} days old, and orders are decided on them"


def find() -> set[str]:
    """In use is what any tree holds or has reserved, and what the latest orders have traded."""
    if not (old := _old()):
        return set()
    latest = Order.objects.order_by("-pk").values_list("symbol", "decided_at")[:_LATEST_ORDERS]
    since = timezone.now() - OLD_AGE
    used = {code for symbol, decided_at in latest if decided_at > since for code in symbol.split("/")}
    for tree in directory.trees():
        (root,) = pool_state.read_tree(tree, [tree]).pools
        used.update(code for code, held in root.holdings.items() if held.net or held.open)
    return old & used


def raise_alert() -> None:
    """One, for as long as any is old. Its subject says which are, so pages need not ask the runtime."""
    codes, standing = " ".join(sorted(find())), Alert.objects.filter(code=CODE, fell_to=None)
    if codes == (standing.values_list("subject", flat=True).first() or ""):
        return
    with holding(Lock.COPY_ORDERS), transaction.atomic():
        if not codes:
            standing.update(fell_to=0)
        elif not standing.update(subject=codes):
            alerts.raise_alert(CODE, warning(codes.split()), subject=codes)


def last_found() -> list[str]:
    """Without those that have been confirmed since."""
    codes = Alert.objects.filter(code=CODE, pool="", fell_to=None).values_list("subject", flat=True).first()
    return sorted(_old().intersection(codes.split())) if codes else []


def _old() -> set[str]:
    rows = Currency.objects.exclude(code=RESERVE).filter(confirmed_at__lt=timezone.now() - OLD_AGE)
    return set(rows.values_list("code", flat=True))
