"""What waits for a second person. A key that is bound to a pool sees only the requests of its subtree."""

from datetime import datetime
from typing import Literal

import msgspec
from django.http import HttpResponse
from rest_framework.request import Request

from common.access import READERS, RISK_MANAGERS
from common.api import ApiView, Page, PageQuery, describe, page, parse_body, parse_query, reply
from common.api.failures import Failure
from common.shapes import Name, Reason, Strict
from positions import visibility
from positions.api import filters
from positions.approvals import decisions
from positions.models import Approval

Status = Literal["pending", "approved", "rejected", "lapsed"]


class ApprovalFilter(PageQuery):
    pool: Name | None = None
    status: Status | None = None


class ApprovalRequest(msgspec.Struct):
    """`lines` say all that it would change. `remark` is the decider's reason, or why it lapsed."""

    id: int
    kind: str
    pool: str
    lines: list[str]
    reason: str
    asked_by: str
    asked_at: datetime
    status: str
    decided_by: str
    decided_at: datetime | None
    remark: str


class Verdict(Strict):
    reason: Reason = ""


def _present(request: Approval) -> ApprovalRequest:
    whole = msgspec.convert(request, ApprovalRequest, from_attributes=True)
    return msgspec.structs.replace(whole, reason=request.shown_reason, remark=request.shown_remark)


class _ApprovalsView(ApiView):
    read_roles = READERS
    write_roles = RISK_MANAGERS
    writes_within_subtree = True


class ApprovalListView(_ApprovalsView):
    @describe("list_approvals", {200: Page[ApprovalRequest]}, query=ApprovalFilter)
    def get(self, request: Request) -> HttpResponse:
        """Requests for a second person, newest first."""
        query = parse_query(request, ApprovalFilter)
        rows = visibility.approvals(filters.scope(query.pool, self.caller))
        return reply(page(request, rows.filter(**filters.given(query, status="status")), query, _present))


class ApproveView(_ApprovalsView):
    @describe("approve_request", {200: ApprovalRequest, 409: Failure}, body=Verdict)
    def post(self, request: Request, number: int) -> HttpResponse:
        """Carry out what another person has asked for. 409 if it has lapsed or was rejected."""
        decisions.approve(number, self.caller, parse_body(request, Verdict).reason)
        return reply(_present(decisions.find(number, self.caller.pool)))


class RejectView(_ApprovalsView):
    @describe("reject_request", {200: ApprovalRequest, 409: Failure}, body=Verdict)
    def post(self, request: Request, number: int) -> HttpResponse:
        """Turn a request down, or withdraw your own."""
        decisions.reject(number, self.caller, parse_body(request, Verdict).reason)
        return reply(_present(decisions.find(number, self.caller.pool)))
