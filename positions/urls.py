from django.urls import path

from positions.api import approvals, closes, fills, gateway, log, pools, resync, stress, stuck_orders

urlpatterns = [
    path("orders/", gateway.OrdersView.as_view()),
    path("order-events/", gateway.OrderEventsView.as_view()),
    path("heartbeat/", gateway.HeartbeatView.as_view()),
    path("orders/resync/", resync.ResyncView.as_view()),
    path("restore/confirm/", resync.ConfirmRestoreView.as_view()),
    path("orders/end/", stuck_orders.EndOrderView.as_view()),
    path("fills/", fills.FillsView.as_view()),
    path("fills/bust/", fills.BustView.as_view()),
    path("pools/", pools.PoolListView.as_view()),
    path("pools/<str:name>/", pools.PoolView.as_view()),
    path("pools/<str:name>/position/", pools.PositionView.as_view()),
    path("pools/<str:name>/closes/", closes.CloseListView.as_view()),
    path("pools/<str:name>/closes/<str:day>/", closes.CloseView.as_view()),
    path("pools/<str:name>/headroom/", pools.HeadroomView.as_view()),
    path("pools/<str:name>/adjustments/", pools.AdjustmentsView.as_view()),
    path("pools/<str:name>/release/", pools.ReleaseView.as_view()),
    path("approvals/", approvals.ApprovalListView.as_view()),
    path("approvals/<int:number>/approve/", approvals.ApproveView.as_view()),
    path("approvals/<int:number>/reject/", approvals.RejectView.as_view()),
    path("stress/", stress.StressView.as_view()),
    path("events/", log.EventsView.as_view()),
    path("alerts/", log.AlertsView.as_view()),
]
