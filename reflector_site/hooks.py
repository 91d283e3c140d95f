"""Every call that goes up the layers, and the function that takes it."""

from common import alerts, events
from desk.figures import first_steps
from imports.undo import undo_import
from positions import outbox
from positions.approvals import decisions, rate_requests
from positions.recovery import leases, runtime_settings, sync
from positions.runtime import directory, functions, tree_cache
from rates import table
from reflector_site.alerting import deliveries, destinations
from reflector_site.settings_files import snapshots


def wire() -> None:
    # What follows a change.
    events.bring_into_force.wire(sync.catch_up)
    events.write_snapshot.wire(snapshots.write_if_quick)
    alerts.queue_alert.wire(deliveries.queue)
    table.ask_to_force.wire(rate_requests.ask)
    decisions.undo_import.wire(undo_import.undo_as_approved)
    first_steps.has_destination.wire(destinations.any_is_enabled)
    # Where the runtime needs Postgres to go on.
    outbox.heal.wire(sync.heal)
    functions.heal_soon.wire(sync.heal_soon)
    tree_cache.renew_lease.wire(leases.renew)
    directory.read_from_postgres.wire(runtime_settings.stand_in_for_directory)
