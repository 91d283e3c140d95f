from datetime import date

import msgspec
from django.http import HttpResponse
from rest_framework.request import Request

from common.access import READERS
from common.api import ApiView, Page, PageQuery, describe, page, parse_query, reply
from common.errors import Refused
from positions.api import filters
from positions.history import closes, closing
from positions.pools import lookup


class CloseFilter(PageQuery):
    start: date | None = msgspec.field(default=None, name="from")
    end: date | None = msgspec.field(default=None, name="to")


class CloseListView(ApiView):
    read_roles = READERS

    @describe("list_closes", {200: Page[closes.Close]}, query=CloseFilter)
    def get(self, request: Request, name: str) -> HttpResponse:
        """A pool's closes, newest first. `from` and `to` are business dates."""
        query, pool = parse_query(request, CloseFilter), lookup.find(name, self.caller.pool)
        closing.make_due()
        rows = closes.of_pool(pool, self.caller.pool).filter(
            **filters.given(query, start="date__gte", end="date__lte")
        )
        found = page(request, rows, query, lambda row: row)
        return reply(Page(closes.present(pool, found.results), found.next))


class CloseView(ApiView):
    read_roles = READERS

    @describe("get_close", {200: closes.Close})
    def get(self, request: Request, name: str, day: str) -> HttpResponse:
        """The close of one business date, such as 2030-01-02. Nothing later changes it."""
        pool = lookup.find(name, self.caller.pool)
        try:
            business_date = date.fromisoformat(day)
        except ValueError:
            raise Refused("must be a date such as 2030-01-02", "day") from None
        closing.make_due()
        return reply(closes.find(pool, business_date, self.caller.pool))
