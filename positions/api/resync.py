from django.http import HttpResponse
from rest_framework.request import Request

from common.access import GATEWAYS
from common.api import ApiView, describe, parse_body, reply
from common.errors import Refused
from common.shapes import Name, Strict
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
