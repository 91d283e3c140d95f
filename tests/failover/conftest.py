import pytest

from common.concurrency import threads
from common.redis import shards
from tests import support
from tests.nodes import eventually


@pytest.fixture
def use_redis(django_db_setup, settings):
    """Makes this process a new installation on that URL, and returns a client with a risk key."""

    def use(url):
        settings.REDIS_URL, settings.EMBEDDED_REDIS = url, False
        shards.forget_all()
        support.reset()
        api = support.Api()
        api.post("rates/", {"rates": {"EUR": "1"}})
        return api

    yield use
    eventually(lambda: not threads.for_postgres.under_way())
    shards.forget_all()
