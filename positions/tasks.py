"""Each may run twice, late or at the same time as itself."""

from celery import shared_task

from positions import calendar, rate_age, rollover
from positions.approvals import requests
from positions.fills import breach_alerts
from positions.history import closing, sampling
from positions.orders import archive, manual_end, overdue_fills
from positions.pools import limit_expiry
from positions.recovery import reconciliation, sync


@shared_task
def keep_in_step() -> None:
    sync.keep_in_step()
    sync.review()
    # Briefly, since the next run renews the trees' leases.
    archive.copy_orders(max_seconds=1)
    overdue_fills.raise_alerts()
    manual_end.lapse_overtaken()


@shared_task
def roll_if_due() -> None:
    # Asked every second, not set for 17:00: a missed moment is then simply caught up.
    if calendar.today() < calendar.date_by_clock():
        for _ in rollover.roll(actor="reflector"):
            pass
    # Both have ended by the clock already. This puts it on record.
    limit_expiry.drop_ended()
    requests.lapse_old()


@shared_task
def reconcile() -> None:
    reconciliation.reconcile_and_repair()


@shared_task
def look_ahead() -> None:
    breach_alerts.raise_alerts()


@shared_task
def keep_history() -> None:
    closing.make_due()
    sampling.sample()


@shared_task
def check_age_of_rates() -> None:
    rate_age.raise_alert()
