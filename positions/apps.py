from django.apps import AppConfig


class PositionsConfig(AppConfig):
    name = "positions"

    def ready(self) -> None:
        """Lower layers call on higher ones through these."""
        from common import events
        from positions import asking, outbox
        from positions.recovery import catching_up, leases, publishing
        from positions.runtime import cache, directory, link
        from rates import table

        events.runtime_changed.connect(catching_up.catch_up)
        outbox.stuck.connect(catching_up.heal)
        cache.tree_is_behind.connect(leases.renew)
        link.tree_is_elsewhere.connect(catching_up.heal_soon)
        directory.is_away.connect(publishing.stand_in_for_directory)
        table.forcing.connect(asking.ask_to_force)
