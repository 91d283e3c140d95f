from django.contrib import admin
from django.urls import include, path

from reflector_site import health

urlpatterns = [
    path("healthz", health.healthz),
    path("api/v1/", include("rates.urls")),
    path("api/v1/", include("positions.urls")),
    path("api/v1/", include("routing.urls")),
    path("api/v1/", include("feeds.urls")),
    path("upload/", include("reflector_site.uploads.urls")),
    path("", include("reflector_site.desk.urls")),
    path("admin/", admin.site.urls),
]
