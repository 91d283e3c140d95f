from datetime import datetime
from typing import Any

from django.http import HttpResponse
from msgspec import Struct
from rest_framework.request import Request

from common.access import EVERYONE, FEEDS, RISK_MANAGERS
from common.api import ApiView, describe, parse_body, reply
from common.errors import Forbidden
from common.shapes import Reason, Strict
from rates import table
from rates.models import RateHold


class NewRates(Strict):
    # Any value is let in: a bad number is an ignored update, not a malformed request.
    rates: dict[str, Any]
    force: bool = False
    reason: Reason = ""


class RatesView(ApiView):
    read_roles = EVERYONE
    write_roles = FEEDS

    @describe("get_rates", {200: table.RateTable})
    def get(self, request: Request) -> HttpResponse:
        """The reference table: the USD value of one unit of each currency."""
        return reply(table.read())

    @describe("update_rates", {200: table.RateUpdate, 202: table.RateUpdate}, body=NewRates)
    def post(self, request: Request) -> HttpResponse:
        """Update rates, all or none. A refused update is `ignored`, which is no HTTP error."""
        body = parse_body(request, NewRates)
        if body.force and self.caller.role not in RISK_MANAGERS:
            raise Forbidden("only a risk key may force an update", "force")
        update = table.update(body.rates, actor=self.caller.actor, force=body.force, reason=body.reason)
        return reply(update, 202 if update.approval else 200)


class HeldRate(Struct):
    """`markets` has the exchange and symbol of each that contradicts the table."""

    currency: str
    since: datetime
    reason: str
    markets: list[tuple[str, str]]


class HoldsView(ApiView):
    read_roles = EVERYONE

    @describe("list_rate_holds", {200: list[HeldRate]})
    def get(self, request: Request) -> HttpResponse:
        """The currencies in which no order may raise a position, since their rates are known to be wrong."""
        return reply([HeldRate(row.pk, row.since, row.reason, row.markets) for row in RateHold.objects.all()])
