"""Every call that goes up the layers, and the function that takes it."""

from common import alerts, events
from positions import outbox
from positions.approvals import rate_requests
from positions.recovery import leases, runtime_settings, sync
from positions.runtime import directory, functions, tree_cache
from rates import table
from reflector_site.alerting import deliveries
from reflector_site.settings_files import snapshots


def wire() -> None:
    # What follows a change.
    events.bring_into_force.wire(sync.catch_up)
    events.write_snapshot.wire(snapshots.write_if_quick)
    alerts.queue_alert.wire(deliveries.queue)
    table.ask_to_force.wire(rate_requests.ask)
    # Where the runtime needs Postgres to go on.
    outbox.heal.wire(sync.heal)
    functions.heal_soon.wire(sync.heal_soon)
    tree_cache.renew_lease.wire(leases.renew)
    directory.read_from_postgres.wire(runtime_settings.stand_in_for_directory)
