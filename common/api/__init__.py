"""What every API view is made of."""

from common.api.bodies import Page, PageQuery, page, parse_body, parse_query, quick_parser, read_body, reply
from common.api.schema import describe
from common.api.views import ApiView

__all__ = [
    "ApiView",
    "Page",
    "PageQuery",
    "describe",
    "page",
    "parse_body",
    "parse_query",
    "quick_parser",
    "read_body",
    "reply",
]
