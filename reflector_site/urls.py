from django.contrib import admin
from django.urls import include, path

urlpatterns = [
    path("api/v1/", include("rates.urls")),
    path("api/v1/", include("positions.urls")),
    path("api/v1/", include("routing.urls")),
    path("api/v1/", include("feeds.urls")),
    path("upload/", include("reflector_site.uploads.urls")),
    path("admin/", admin.site.urls),
]
