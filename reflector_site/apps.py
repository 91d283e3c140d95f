import gc

from django.apps import AppConfig


class SiteConfig(AppConfig):
    name = "reflector_site"

    def ready(self) -> None:
        from common import events
        from reflector_site.settings_files import snapshots

        events.settings_changed.connect(snapshots.write_if_quick)
        # The modules loaded by now stay for good, and walking them costs each full collection 60 ms.
        gc.freeze()
