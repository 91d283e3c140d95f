from typing import Literal

import msgspec
from django.http import HttpResponse
from rest_framework.request import Request

from common.access import GATEWAYS, RISK_MANAGERS
from common.api import ApiView, describe, parse_body, reply
from common.errors import Refused
from common.shapes import Name, Reason, Strict
from positions.pools import restore_hold
from positions.recovery import resync
from positions.rules.orders.order_messages import ListedOrder


class LiveOrders(Strict):
    user: Name
    orders: list[ListedOrder]


class ResyncView(ApiView):
    write_roles = GATEWAYS
    writes_within_subtree = True

    @describe("resync_orders", {200: resync.Resynced}, body=LiveOrders)
    def post(self, request: Request) -> HttpResponse:
        """State all of a user's live orders, which lifts RESYNC_REQUIRED."""
        body = parse_body(request, LiveOrders)
        for index, order in enumerate(body.orders):
            if order.user not in (None, body.user):
                raise Refused(f"must be {body.user}", f"orders[{index}].user")
        return reply(resync.resync(body.user, body.orders, self.caller))


class Confirmation(Strict):
    reason: Reason


class Confirmed(msgspec.Struct):
    outcome: Literal["confirmed", "unchanged"]


class ConfirmRestoreView(ApiView):
    write_roles = RISK_MANAGERS

    @describe("confirm_restore", {200: Confirmed}, body=Confirmation)
    def post(self, request: Request) -> HttpResponse:
        """Say that the fills since a restored backup are in. Each user then trades once it has resynced."""
        reason = parse_body(request, Confirmation).reason
        was_pending = restore_hold.confirm(actor=self.caller.actor, reason=reason)
        return reply(Confirmed("confirmed" if was_pending else "unchanged"))
