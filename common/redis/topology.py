"""The set-up that a URL names."""

from functools import cache

from django.conf import settings

from common.redis import urls
from common.redis.cluster import Cluster
from common.redis.sentinels import WithSentinels
from common.redis.standalone import Standalone


def of(url: str) -> Standalone:
    parsed = urls.parse(url)
    return {urls.PLAIN: Standalone, urls.SENTINEL: WithSentinels, urls.CLUSTER: Cluster}[parsed.kind](parsed)


@cache
def setup() -> Standalone:
    return of(settings.REDIS_URL)
