"""Each may run twice, late or at the same time as itself."""

from celery import shared_task

from positions import calendar, rollover
from positions.orders import copying
from positions.recovery import catching_up, reconciling


@shared_task
def keep_in_step() -> None:
    catching_up.keep_in_step()
    catching_up.review_after_rate_moves()
    copying.copy_orders()


@shared_task
def roll_if_due() -> None:
    # Asked every second, not set for 17:00: a missed moment is then simply caught up.
    if calendar.today() < calendar.date_by_clock():
        for _ in rollover.roll(actor="reflector"):
            pass


@shared_task
def reconcile() -> None:
    reconciling.reconcile_and_repair()
