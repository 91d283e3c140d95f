import os

from django.db import InterfaceError, OperationalError
from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_safe
from drf_spectacular.utils import extend_schema
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from rest_framework.request import Request

from common.access import Caller, bearer_token
from common.api import ApiView, reply
from common.errors import Forbidden
from common.models import Role
from positions.api import counters
from positions.runtime import tree_cache
from reflector_site.node.monitoring import readiness, shared_counters
from reflector_site.node.monitoring.gauges import Gauges


@require_safe
def healthz(request: HttpRequest) -> HttpResponse:
    return _verdict(*readiness.of_orders())


@require_safe
def readyz(request: HttpRequest) -> HttpResponse:
    problems = readiness.of_everything()
    return _verdict(not problems, problems)


def _verdict(is_ready: bool, problems: list[str]) -> HttpResponse:
    return reply({"ready": is_ready, "problems": problems}, 200 if is_ready else 503)


class MetricsView(ApiView):
    read_roles = {Role.VIEWER, Role.RISK}

    def identify(self, request: HttpRequest) -> Caller:
        """Metrics matter most while a server is away, so either may vouch for the key."""
        try:
            return super().identify(request)
        except (OperationalError, InterfaceError):
            return tree_cache.identify(bearer_token(request.headers.get("Authorization", "")))

    @extend_schema(exclude=True)
    def get(self, request: Request) -> HttpResponse:
        if self.caller.pool:
            raise Forbidden("metrics cover every pool, so they need a key that is bound to none")
        registry = CollectorRegistry()
        registry.register(Gauges())
        if shared_counters.VARIABLE in os.environ:
            MultiProcessCollector(registry)
        else:
            registry.register(counters.REGISTRY)
        return HttpResponse(generate_latest(registry), content_type=CONTENT_TYPE_LATEST)
