from django.apps import AppConfig


class PositionsConfig(AppConfig):
    name = "positions"

    def ready(self) -> None:
        """The layers below recovery call on it through these."""
        from common import events
        from positions import outbox
        from positions.recovery import catching_up, leases
        from positions.runtime import cache

        events.runtime_changed.connect(catching_up.catch_up)
        outbox.stuck.connect(catching_up.heal)
        cache.tree_is_behind.connect(leases.renew)
