from django.urls import path

from desk.uploads.views import FillsUpload, RatesUpload

urlpatterns = [
    path("fills/", FillsUpload.as_view(), name="upload-fills"),
    path("rates/", RatesUpload.as_view(), name="upload-rates"),
]
