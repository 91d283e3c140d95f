"""An alert for fills that a venue has announced and that do not arrive."""

from datetime import timedelta

from django.db import transaction
from django.db.models import Exists, OuterRef
from django.utils import timezone

from common import alerts
from common.amounts import plain
from common.models import Alert
from common.postgres.locks import Lock, holding
from positions.models import Order
from positions.rules.orders import records

CODE = "FILLS_OVERDUE"
PATIENCE = timedelta(minutes=1)


def raise_alerts() -> None:
    """Once for each order."""
    raised = Alert.objects.filter(
        code=CODE,
        pool=OuterRef("user"),
        subject=OuterRef("order_id"),
        raised_at__gte=OuterRef("unbooked_since"),
    )
    overdue = Order.objects.filter(~Exists(raised), unbooked_since__lte=timezone.now() - PATIENCE)
    if not overdue.exists():
        return
    with holding(Lock.COPY_ORDERS), transaction.atomic():
        for text in overdue.values_list("record", flat=True)[:1000]:
            order, _ = records.decode(text)
            missing = f"fills of {plain(order.unbooked)} {order.currency} on order {order.order_id}"
            message = f"{order.user}: {missing} have not arrived, and stay reserved"
            alerts.raise_alert(CODE, message, pool=order.user, subject=order.order_id)
