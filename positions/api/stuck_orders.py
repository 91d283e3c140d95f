from django.http import HttpResponse
from rest_framework.request import Request

from common.access import RISK_MANAGERS
from common.api import ApiView, describe, parse_body, reply
from common.api.failures import Failure
from common.shapes import Name, Reason, Strict
from positions.orders import manual_end


class StuckOrder(Strict):
    """`write_off` also frees fills that the venue has announced, and that will not be booked."""

    user: Name
    order_id: Name
    reason: Reason
    write_off: bool = False


class EndOrderView(ApiView):
    write_roles = RISK_MANAGERS
    writes_within_subtree = True

    @describe("end_order", {200: manual_end.Ended, 202: manual_end.Ended, 409: Failure}, body=StuckOrder)
    def post(self, request: Request) -> HttpResponse:
        """Free a stuck order's reservation without the venue's word. It cancels nothing at the venue."""
        body = parse_body(request, StuckOrder)
        done = manual_end.end(
            body.user, body.order_id, self.caller, reason=body.reason, write_off=body.write_off
        )
        return reply(done, 202 if done.approval else 200)
