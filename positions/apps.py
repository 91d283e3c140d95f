from django.apps import AppConfig


class PositionsConfig(AppConfig):
    name = "positions"

    def ready(self) -> None:
        """Lower layers call on higher ones through these."""
        from common import events
        from positions import outbox
        from positions.approvals import requests
        from positions.recovery import leases, runtime_settings, sync
        from positions.runtime import directory, functions, tree_cache
        from rates import table

        events.runtime_changed.connect(sync.catch_up)
        outbox.stuck.connect(sync.heal)
        tree_cache.tree_is_behind.connect(leases.renew)
        functions.tree_is_elsewhere.connect(sync.heal_soon)
        directory.is_away.connect(runtime_settings.stand_in_for_directory)
        table.forcing.connect(requests.ask_to_force)
