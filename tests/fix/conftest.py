import logging

import pytest

from fix.process import drop_copy, gateway, node
from fix.process.relay import Relay
from tests.fix.stage import Stage, noting_progress


@pytest.fixture
def stage(api, tmp_path, monkeypatch, caplog):
    """Nothing runs yet. Chores come sooner, and a slow machine is not taken for an outage."""
    monkeypatch.setattr(gateway, "ROUND_SECONDS", 0.2)
    monkeypatch.setattr(drop_copy, "FIRST_PAUSE_SECONDS", 0.05)
    monkeypatch.setattr(node, "REDIS_SECONDS", 60)
    monkeypatch.setattr(node, "POSTGRES_SECONDS", 60)
    monkeypatch.setattr(Relay, "_pass_to_trader", noting_progress(Relay._pass_to_trader))
    stage = Stage(api, tmp_path)
    yield stage
    stage.close()
    errors = [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]
    assert [record for record in errors if record.name != "django.request"] == []


@pytest.fixture
def pair(stage):
    """A trader that is logged on to its venue."""
    return stage.define().start().log_on()
