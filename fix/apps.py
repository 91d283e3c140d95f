from django.apps import AppConfig


class FixConfig(AppConfig):
    name = "fix"
    verbose_name = "FIX"

    def ready(self) -> None:
        from fix import venues
        from positions.imports import fix_log

        fix_log.dialects_wanted.connect(venues.dialects)
