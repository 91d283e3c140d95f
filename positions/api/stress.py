from typing import Annotated

import msgspec
from django.http import HttpResponse
from rest_framework.request import Request

from common.access import READERS
from common.api import ApiView, describe, parse_body, parse_query, reply
from common.errors import Refused
from common.shapes import CurrencyCode, Name, Strict
from positions.api import filters
from positions.reports import scenarios, stress
from positions.rules.rate_moves import Move


class StressTest(Strict):
    """Either `moves`, or the name of a `scenario`. `pool` narrows it to one subtree."""

    moves: dict[CurrencyCode, Move] | None = None
    scenario: Name | None = None
    pool: Name | None = None


class StressPage(Strict):
    offset: Annotated[int, msgspec.Meta(ge=0, le=2**31 - 1)] = 0
    limit: Annotated[int, msgspec.Meta(ge=1, le=1000)] = 100


class StressView(ApiView):
    """It changes nothing, so whoever may read may ask."""

    write_roles = READERS
    writes_within_subtree = True

    @describe("stress_test", {200: stress.Stressed}, body=StressTest, needs_body=True, query=StressPage)
    def post(self, request: Request) -> HttpResponse:
        """Pools, ranked by their tightest limit after a move of rates. Send the same body to `next`."""
        body, query = parse_body(request, StressTest), parse_query(request, StressPage)
        if (body.moves is None) == (body.scenario is None):
            raise Refused("cannot go with scenario" if body.scenario else "is required", "moves")
        moves = scenarios.find(body.scenario, self.caller.pool).moves if body.scenario else body.moves
        found = stress.run(
            moves, filters.scope(body.pool, self.caller), offset=query.offset, limit=query.limit
        )
        if (following := query.offset + query.limit) < found.count:
            found.next = request.build_absolute_uri(f"?offset={following}&limit={query.limit}")
        return reply(found)
