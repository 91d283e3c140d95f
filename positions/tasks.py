"""Each may run twice, late or at the same time as itself."""

from celery import shared_task

from positions import asking, calendar, rollover
from positions.orders import copying, overdue
from positions.pools import temporary
from positions.recovery import catching_up, reconciling


@shared_task
def keep_in_step() -> None:
    catching_up.keep_in_step()
    catching_up.review()
    # Briefly, since the next run renews the trees' leases.
    copying.copy_orders(max_seconds=1)
    overdue.raise_alerts()


@shared_task
def roll_if_due() -> None:
    # Asked every second, not set for 17:00: a missed moment is then simply caught up.
    if calendar.today() < calendar.date_by_clock():
        for _ in rollover.roll(actor="reflector"):
            pass
    # Both have ended by the clock already. This puts it on record.
    temporary.drop_ended()
    asking.lapse_old()


@shared_task
def reconcile() -> None:
    reconciling.reconcile_and_repair()
