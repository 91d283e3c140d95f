from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis.exceptions import RedisError

from common.errors import Unavailable
from common.postgres import timeouts
from common.postgres.locks import one_view
from positions.history import closing, sampling
from positions.orders import history


@contextmanager
def reading(*, with_today: bool = False) -> Iterator[None]:
    """For making a report and writing it out: the record is brought up to date, and then holds still."""
    closing.make_due(wait=True)
    if with_today:
        history.freshen()
        with suppress(RedisError, Unavailable):
            sampling.sample()
    with timeouts.long_timeouts(), one_view():
        yield
