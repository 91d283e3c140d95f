from django.apps import AppConfig


class PositionsConfig(AppConfig):
    name = "positions"

    def ready(self) -> None:
        from common import events
        from positions.runtime import recovery

        events.runtime_changed.connect(recovery.catch_up)
