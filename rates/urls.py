from django.urls import path

from rates import api

urlpatterns = [path("rates/", api.RatesView.as_view()), path("rates/holds/", api.HoldsView.as_view())]
