"""The installation's state for Prometheus, read at each scrape. Every web node reports the same."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress

from django.db import InterfaceError, OperationalError
from django.utils import timezone
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from redis.exceptions import RedisError

from common import disk
from common.models import Alert, Event
from feeds import health
from feeds.models import Feed
from feeds.prices import market_prices
from feeds.vwap.confidence import LEVELS
from fix import status as fix_status
from positions.models import BusinessDate, Pool
from positions.runtime import health as runtime_health
from rates import holds, table
from rates.fat_finger import RESERVE
from rates.models import Currency
from reflector_site.node.monitoring import servers


class Gauges(Collector):
    def collect(self) -> Iterator[Metric]:
        """One server being away must not hide what the other has to say."""
        answering = {"redis": 1, "postgres": 1}
        usage: dict[int, int] = {}
        try:
            state = runtime_health.read()
            usage = state.usage_percents()
            answering["redis"] = int(not state.missed)
            yield from _of_runtime(state)
        except RedisError:
            answering["redis"] = 0
        try:
            yield from _of_database(usage)
            yield from fix_status.metrics()
        except (OperationalError, InterfaceError):
            answering["postgres"] = 0
        if all(answering.values()):
            with suppress(RedisError, OperationalError, InterfaceError):
                yield from _of_feeds()
        yield _labelled("server_up", "Whether the server answers.", "server", answering)
        nodes = GaugeMetricFamily("reflector_node_up", "Of each of several.", labels=["server", "address"])
        for labels, is_up in servers.answering().items():
            nodes.add_metric(labels, is_up)
        yield nodes
        free = {str(room.folder): room.free for room in disk.rooms()}
        yield _labelled("disk_free_bytes", "On this node.", "folder", free)


def _of_runtime(state: runtime_health.Health) -> Iterator[GaugeMetricFamily]:
    yield _gauge("deciding", "Whether every tree decides orders.", not state.problems)
    yield _gauge(
        "stream_backlog", "Decisions and order changes that Postgres does not hold yet.", state.backlog
    )


def _of_database(usage: dict[int, int]) -> Iterator[GaugeMetricFamily]:
    now, rolled_at = timezone.now(), BusinessDate.objects.get().rolled_at
    used = {name: usage[pool] / 100 for pool, name in Pool.objects.values_list("pk", "name") if pool in usage}
    yield _labelled("utilisation_ratio", "The share used of a pool's tightest limit.", "pool", used)
    ages = {
        row.code: (now - row.confirmed_at).total_seconds() for row in Currency.objects.exclude(code=RESERVE)
    }
    yield _labelled("rate_age_seconds", "Since the rate was last confirmed.", "currency", ages)
    held = dict.fromkeys(ages, 0) | dict.fromkeys(holds.codes(), 1)
    yield _labelled("rate_held", "Whether orders that raise a position in it are rejected.", "currency", held)
    yield _gauge("event_backlog", "Events not yet applied.", Event.objects.filter(applied_at=None).count())
    yield _gauge(
        "open_alerts", "Alerts not acknowledged.", Alert.objects.filter(acknowledged_at=None).count()
    )
    waiting = Pool.objects.filter(resync_required=True).count()
    yield _gauge("resync_required_users", "Users that cannot trade until they resync.", waiting)
    yield _gauge(
        "last_roll_timestamp_seconds", "0 before the first.", rolled_at.timestamp() if rolled_at else 0
    )


def _of_feeds() -> Iterator[GaugeMetricFamily]:
    prices = market_prices.latest()
    levels = {asset: prices.level(asset) for asset in {*prices.vwap.rates(), *prices.fixed} - {RESERVE}}
    counts = Counter[str](dict.fromkeys(LEVELS, 0))
    counts.update(levels.values())
    yield _labelled("priced_assets", "Assets that the feeds price.", "confidence", counts)
    of_table = {code: levels[code] for code in table.current_rates() if code in levels}
    yield _states("rate_confidence", "Of the feeds' price.", ["currency", "confidence"], of_table)
    statuses = {feed.name: health.status(feed) for feed in Feed.objects.running()}
    yield _states("feed_status", "Of each running feed.", ["feed", "status"], statuses)


def _states(name: str, meaning: str, labels: list[str], states: Mapping[str, str]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"reflector_{name}", meaning, labels=labels)
    for key, state in states.items():
        family.add_metric([key, state], 1)
    return family


def _gauge(name: str, meaning: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"reflector_{name}", meaning, value)


def _labelled(name: str, meaning: str, label: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"reflector_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
