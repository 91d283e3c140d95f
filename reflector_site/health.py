from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_safe
from redis.exceptions import RedisError

from common.api import reply
from positions.runtime import heads


def order_problems() -> list[str]:
    """Why an order would get 503 now. Orders do not need Postgres, so this does not ask it."""
    try:
        return heads.problems()
    except RedisError:
        return ["Redis is away"]


@require_safe
def healthz(request: HttpRequest) -> HttpResponse:
    problems = order_problems()
    return reply({"ready": not problems, "problems": problems}, 503 if problems else 200)
