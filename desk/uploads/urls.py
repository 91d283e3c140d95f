from django.urls import path

from desk.uploads import comparison, imports, views

urlpatterns = [
    path("fills/", views.FillsUpload.as_view(), name="upload-fills"),
    path("compare/", comparison.FillsComparison.as_view(), name="compare-fills"),
    path("rates/", views.RatesUpload.as_view(), name="upload-rates"),
    path("limits/", views.LimitsUpload.as_view(), name="upload-limits"),
    path("balances/", views.BalancesUpload.as_view(), name="upload-balances"),
    path("imports/", imports.Imports.as_view(), name="imports"),
    path("imports/<int:number>/undo/", imports.UndoImport.as_view(), name="undo-import"),
]
