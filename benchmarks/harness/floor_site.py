"""Reflector's settings and routes, plus an empty DRF view to measure against."""

from typing import Any

from reflector_site.settings import *  # noqa: F403

ROOT_URLCONF = __name__


def __getattr__(name: str) -> Any:
    # Views can be imported only once the settings are loaded.
    if name != "urlpatterns":
        raise AttributeError(name)
    from django.urls import path
    from rest_framework.decorators import api_view
    from rest_framework.response import Response

    from reflector_site import urls

    return [path("empty/", api_view(["POST"])(lambda request: Response({}))), *urls.urlpatterns]
