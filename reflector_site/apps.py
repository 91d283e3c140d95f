import gc

from django.apps import AppConfig
from django.conf import settings


class SiteConfig(AppConfig):
    name = "reflector_site"

    def ready(self) -> None:
        from reflector_site import hooks

        hooks.wire()
        # The modules loaded by now stay for good, and walking them costs each full collection 60 ms.
        gc.freeze()
        gc.set_threshold(*settings.GC_THRESHOLD)
