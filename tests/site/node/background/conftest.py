"""Real workers on the tests' own servers. The test plays beat, so that it sets the pace."""

import pytest
from celery.beat import Scheduler

from reflector_site.celery import app
from reflector_site.node import services


@pytest.fixture
def start(db):
    """Starts what `up --only NAME` would."""
    started = []

    def start(name, *arguments, **environment):
        children = services.children([name], "127.0.0.1", 0)
        for child in children:
            child.arguments = [*child.arguments, *arguments]
            child.environment |= environment
            child.keep_running()
        started.extend(children)
        return children

    yield start
    for child in started:
        child.finish(deadline=0)


@pytest.fixture
def beat(db):
    """Sends every scheduled task once."""
    scheduler = Scheduler(app)

    def beat():
        for entry in scheduler.schedule.values():
            scheduler.apply_async(entry, producer=scheduler.producer, advance=False)

    yield beat
    scheduler.close()
