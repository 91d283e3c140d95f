from django.urls import path

from desk.uploads.comparison import FillsComparison
from desk.uploads.views import FillsUpload, RatesUpload

urlpatterns = [
    path("compare/", FillsComparison.as_view(), name="compare-fills"),
    path("fills/", FillsUpload.as_view(), name="upload-fills"),
    path("rates/", RatesUpload.as_view(), name="upload-rates"),
]
