from django.urls import path

from feeds import api

urlpatterns = [
    path("quotes/", api.QuotesView.as_view()),
    path("trades/", api.TradesView.as_view()),
    path("exchange-rates/", api.PricedAssetsView.as_view()),
    path("exchange-rates/<str:base>/<str:quote>/", api.ExchangeRateView.as_view()),
    path("feeds/", api.FeedsView.as_view()),
]
