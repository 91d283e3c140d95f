"""The HTTP routes for orders, fills, pools, approvals and the event log."""
