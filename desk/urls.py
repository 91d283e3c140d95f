from django.contrib.auth import views as auth
from django.urls import include, path
from django.views.generic import RedirectView

from desk.controls import approvals, controls, holds, stuck_orders
from desk.reports import downloads, history, stress
from desk.second_factor import views as second_factor
from desk.views import base, best_rate, exports, log, markets, overview, pool, rates, sessions, what_if

_of_a_pool = [
    path("", pool.PositionTab.as_view(), name="pool"),
    path("settlement/", pool.SettlementTab.as_view(), name="pool-settlement"),
    path("orders/", pool.OrdersTab.as_view(), name="pool-orders"),
    path("orders/<int:number>/end/", stuck_orders.EndOrder.as_view(), name="end-order"),
    path("rejections/", pool.RejectionsTab.as_view(), name="pool-rejections"),
    path("fills/", pool.FillsTab.as_view(), name="pool-fills"),
    path("what-if/", what_if.WhatIfTab.as_view(), name="pool-what-if"),
    path("history/", history.HistoryTab.as_view(), name="pool-history"),
    path("statement/", downloads.Statement.as_view(), name="statement"),
    path("position.csv", exports.PositionExport.as_view(), name="export-position"),
    path("fills.csv", exports.FillsExport.as_view(), name="export-fills"),
    path("orders.csv", exports.OrdersExport.as_view(), name="export-orders"),
    path("rejections.csv", exports.RejectionsExport.as_view(), name="export-rejections"),
    path("mode/", controls.ChangeMode.as_view(), name="change-mode"),
    path("limit/", controls.ChangeLimit.as_view(), name="change-limit"),
    path("limit/<path:key>/end/", controls.EndTemporary.as_view(), name="end-temporary"),
    path("adjust/", controls.Adjust.as_view(), name="adjust"),
    path("release/", controls.Release.as_view(), name="release"),
    path("fills/<int:number>/bust/", controls.Bust.as_view(), name="bust"),
]

urlpatterns = [
    path("", overview.Overview.as_view(), name="overview"),
    path("pools/<name>/", include(_of_a_pool)),
    path("alerts/", log.Alerts.as_view(), name="alerts"),
    path("alerts/<int:number>/acknowledge/", controls.Acknowledge.as_view(), name="acknowledge"),
    path("restore/confirm/", controls.ConfirmRestore.as_view(), name="confirm-restore"),
    path("approvals/", approvals.Approvals.as_view(), name="approvals"),
    path("approvals/<int:number>/approve/", approvals.Approve.as_view(), name="approve"),
    path("approvals/<int:number>/reject/", approvals.Reject.as_view(), name="reject"),
    path("events/", log.Events.as_view(), name="events"),
    path("events/<int:number>/", log.OneEvent.as_view(), name="event"),
    path("limits.csv", exports.LimitsExport.as_view(), name="export-limits"),
    path("events.csv", exports.EventsExport.as_view(), name="export-events"),
    path("alerts.csv", exports.AlertsExport.as_view(), name="export-alerts"),
    path("audit/", downloads.Audit.as_view(), name="audit"),
    path("stress/", stress.Stress.as_view(), name="stress"),
    path("stress/scenarios/", stress.SaveScenario.as_view(), name="save-scenario"),
    path("rates/", rates.Rates.as_view(), name="rates"),
    path("rates/<code>/", rates.OneRate.as_view(), name="rate"),
    path("rates/<code>/force/", controls.ForceRate.as_view(), name="force-rate"),
    path("rates/<code>/exclude/", holds.ExcludeMarkets.as_view(), name="exclude-markets"),
    path("sessions/", sessions.Sessions.as_view(), name="sessions"),
    path("sessions/unbooked/<int:number>/book/", sessions.BookUnbooked.as_view(), name="book-unbooked"),
    path(
        "sessions/unbooked/<int:number>/dismiss/", sessions.DismissUnbooked.as_view(), name="dismiss-unbooked"
    ),
    path("markets/", markets.Markets.as_view(), name="markets"),
    path("best-rate/", best_rate.BestRate.as_view(), name="best-rate"),
    path("pulse/", base.Pulse.as_view(), name="pulse"),
    path("login/", second_factor.Login.as_view(), name="login"),
    path("login/code/", second_factor.GiveCode.as_view(), name="login-code"),
    path("second-factor/", second_factor.Manage.as_view(), name="second-factor"),
    path("second-factor/set-up/", second_factor.SetUp.as_view(), name="second-factor-set-up"),
    path("logout/", auth.LogoutView.as_view(), name="logout"),
    path(
        "password/",
        auth.PasswordChangeView.as_view(template_name="desk/password.html", success_url="/"),
        name="password",
    ),
    # Ahead of the admin's own, so that there is one way in.
    path("admin/login/", RedirectView.as_view(pattern_name="login", query_string=True)),
]
