from django.apps import AppConfig


class PositionsConfig(AppConfig):
    name = "positions"

    def ready(self) -> None:
        from common import events
        from positions.recovery import catching_up

        events.runtime_changed.connect(catching_up.catch_up)
