from django.contrib import admin
from django.urls import include, path, re_path

from reflector_site import api_manual
from reflector_site.node.monitoring import views as monitoring

admin.autodiscover()

urlpatterns = [
    # Routes are tried in turn, and orders are in the greatest hurry.
    path("api/v1/", include("positions.urls")),
    path("api/v1/", include("rates.urls")),
    path("api/v1/", include("routing.urls")),
    path("api/v1/", include("feeds.urls")),
    path("api/v1/", include("fix.urls")),
    path("api/v1/schema/", api_manual.SchemaView.as_view(), name="api-schema"),
    re_path("^api/v1/", api_manual.no_such_route),
    path("api/docs/", api_manual.page, name="api-manual"),
    path("healthz", monitoring.healthz),
    path("readyz", monitoring.readyz),
    path("metrics", monitoring.MetricsView.as_view()),
    path("upload/", include("desk.uploads.urls")),
    path("", include("desk.urls")),
    path("admin/", admin.site.urls),
]
