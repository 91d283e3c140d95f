import socket
from datetime import UTC, datetime

import pytest
from django.contrib.auth.models import User
from django.test import Client
from django.utils import timezone

from feeds import poller
from tests.feeds.stage import Clock, Web


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch):
    look_up, asked = socket.getaddrinfo, []

    def only_loopback(host, *arguments, **more):
        if host != "127.0.0.1":
            asked.append(host)
            raise OSError(f"a test asked for {host}")
        return look_up(host, *arguments, **more)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    poller.forget_all()
    yield
    assert asked == []


@pytest.fixture
def clock(db, monkeypatch):
    clock = Clock(datetime(2026, 5, 28, 16, tzinfo=UTC))
    monkeypatch.setattr(timezone, "now", lambda: clock.now)
    return clock


@pytest.fixture
def web():
    with Web() as server:
        yield server


@pytest.fixture
def manager(clock):
    browser = Client()
    browser.force_login(User.objects.create_superuser("ann"))
    return browser
