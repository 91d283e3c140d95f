"""Requests into structs, and structs into replies."""

from collections.abc import Callable
from typing import Annotated, Any, Generic, TypeVar

import msgspec
from django.conf import settings
from django.core.exceptions import RequestDataTooBig
from django.db.models import Model, QuerySet
from django.http import HttpRequest, HttpResponse

from common import strict_json
from common.amounts import plain
from common.errors import Refused, TooLarge
from common.shapes import Strict, convert, decode_number

T = TypeVar("T")
M = TypeVar("M", bound=Model)

_encode = msgspec.json.Encoder(enc_hook=plain).encode


def read_body(request: HttpRequest) -> bytes:
    try:
        return request.body
    except RequestDataTooBig:
        raise TooLarge(f"a body has at most {settings.DATA_UPLOAD_MAX_MEMORY_SIZE:,} bytes") from None


def parse_body(request: HttpRequest, shape: Any) -> Any:
    """The JSON body, checked against a msgspec shape. No body stands for {}."""
    return convert(strict_json.loads(read_body(request) or b"{}"), shape)


def quick_parser(shape: Any) -> Callable[[HttpRequest], Any]:
    """As `parse_body`, several times faster, for a flat object or a list of them."""
    decode = msgspec.json.Decoder(shape, dec_hook=decode_number, float_hook=strict_json.number).decode

    def parse(request: HttpRequest) -> Any:
        body = read_body(request)
        try:
            if not strict_json.may_repeat_a_key(body):
                return decode(body)
        except (ValueError, RecursionError):
            pass
        # It reads what msgspec cannot, and names the cause of whatever neither can.
        return parse_body(request, shape)

    return parse


def parse_query(request: HttpRequest, shape: type[T]) -> T:
    for name, values in request.GET.lists():
        if len(values) > 1:
            raise Refused("is given more than once", name)
        if "\x00" in values[0]:
            raise Refused("must not hold NUL", name)
    return convert(request.GET.dict(), shape, from_text=True)


def reply(body: Any, status: int = 200) -> HttpResponse:
    content = _encode(body)
    return HttpResponse(content, "application/json", status, headers={"Content-Length": len(content)})


class PageQuery(Strict, kw_only=True):
    cursor: Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)] | None = None
    limit: Annotated[int, msgspec.Meta(ge=1, le=1000)] = 100


class Page(msgspec.Struct, Generic[T]):
    results: list[T]
    next: str | None


def page(request: HttpRequest, rows: QuerySet[M], query: PageQuery, present: Callable[[M], T]) -> Page[T]:
    """Newest first. The cursor is a key, so rows added meanwhile shift nothing."""
    if query.cursor is not None:
        rows = rows.filter(pk__lt=query.cursor)
    found = list(rows.order_by("-pk")[: query.limit + 1])
    following = None
    if len(found) > query.limit:
        del found[-1]
        parameters = request.GET.copy()
        parameters["cursor"] = str(found[-1].pk)
        following = request.build_absolute_uri(f"?{parameters.urlencode()}")
    return Page([present(row) for row in found], following)
