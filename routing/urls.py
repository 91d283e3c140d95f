from django.urls import path

from routing import api

urlpatterns = [
    path("prices/", api.PricesView.as_view()),
    path("best-rate/", api.BestRateView.as_view()),
    path("routes/", api.RoutesView.as_view()),
]
