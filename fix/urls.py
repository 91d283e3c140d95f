from django.urls import path

from fix import api

urlpatterns = [
    path("fix/sessions/", api.SessionsView.as_view()),
    path("fix/unbooked-fills/", api.UnbookedFillsView.as_view()),
    path("fix/unbooked-fills/<int:number>/book/", api.BookView.as_view()),
    path("fix/unbooked-fills/<int:number>/dismiss/", api.DismissView.as_view()),
]
