"""What this node has told gateways, for Prometheus."""

from collections.abc import Sequence
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram

from positions.rules.orders.order_messages import Decision

REGISTRY = CollectorRegistry()

_decisions = Counter("reflector_decisions", "Orders decided.", ["decision"], registry=REGISTRY)
_accepted, _rejected = _decisions.labels("accepted"), _decisions.labels("rejected")
_reasons = Counter("reflector_rejection_reasons", "Reasons given.", ["code"], registry=REGISTRY)
_seconds = Histogram(
    "reflector_gateway_request_seconds",
    "From the start of the view to its reply.",
    ["route", "status"],
    buckets=(0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5),
    registry=REGISTRY,
)
_seconds_of = cache(_seconds.labels)


def count_decisions(decisions: Sequence[Decision]) -> None:
    rejected = [decision for decision in decisions if decision.reasons]
    _accepted.inc(len(decisions) - len(rejected))
    for decision in rejected:
        _rejected.inc()
        for reason in decision.reasons:
            _reasons.labels(reason.code).inc()


def count_request(route: str, status: int, seconds: float) -> None:
    _seconds_of(route, status).observe(seconds)
