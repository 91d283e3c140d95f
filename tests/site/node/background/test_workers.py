import json
import os
from datetime import UTC, datetime, timedelta

import pytest
from celery.beat import Scheduler

from common.alerts import raise_alert
from common.errors import Unavailable
from common.models import Alert
from common.redis import client
from feeds import tasks as feed_tasks
from feeds.models import Feed
from positions.models import Order
from positions.tasks import keep_in_step
from reflector_site.alerting import tasks
from reflector_site.celery import app
from reflector_site.node.background import periodic_task
from reflector_site.tasks import note_worker_seen
from tests.feeds.stage import add_feed
from tests.nodes import Node, eventually, free_port
from tests.site.alerting.test_destinations import add, hooks  # noqa: F401
from tests.site.node.background.servers import MailServer, RedisProxy
from tests.support import apply_settings, refusing, user

pytestmark = pytest.mark.slow

SEEN = "rf:worker-seen"


def waiting():
    lists = client().scan_iter("rf:*", _type="list")
    return [json.loads(message)["headers"] for key in lists for message in client().lrange(key, 0, -1)]


def goes_on(beat, times=1):
    for _ in range(times):
        client().delete(SEEN)
        eventually(lambda: beat() or client().exists(SEEN))


def add_polled_feed(name="feed"):
    return add_feed(name, source="json", options={"url": f"http://127.0.0.1:{free_port()}/"})


def test_tasks_and_polls_run_though_their_senders_clock_is_behind(start, beat, monkeypatch):
    monkeypatch.setattr(app, "now", lambda: datetime.now(UTC) - timedelta(hours=1))
    add_polled_feed()
    feed_tasks.start_due_polls()
    start("poller")
    start("worker")
    eventually(lambda: Feed.objects.get().failures)
    goes_on(beat)


def test_beat_keeps_its_pace_when_its_clock_is_set_back(monkeypatch):
    entry = Scheduler(app).schedule["positions.tasks.roll_if_due"]
    monkeypatch.setattr(app, "now", lambda: datetime.now(UTC) - timedelta(hours=1))
    assert entry.is_due().next <= 1


def test_with_no_worker_or_poller_each_task_waits_once(beat):
    feeds = [add_polled_feed(name).pk for name in ("one", "two")]
    for _ in range(40):
        beat()
        feed_tasks.start_due_polls()
    expected = [*app.conf.beat_schedule, *["feeds.tasks.poll"] * len(feeds)]
    assert sorted(message["task"] for message in waiting()) == sorted(expected)


def test_a_task_that_was_taken_and_lost_is_sent_again_at_once(beat):
    beat()
    before = len(waiting())
    for key in client().scan_iter("rf:*", _type="list"):
        client().rpop(key)
    assert len(waiting()) < before
    beat()
    assert len(waiting()) == before


def test_a_start_clears_the_first_releases_backlog_though_it_has_filled_redis(db, tmp_path):
    old = [f"rf:celery:{queue}" for queue in ("celery", "feeds")]
    room = client().info("memory")["used_memory"] + 10 * 2**20
    for key in old:
        client().lpush(key, *[os.urandom(1000)] * 15_000)
    client().config_set("maxmemory", room)
    try:
        with Node(tmp_path, REFLECTOR_HOME=os.environ["REFLECTOR_HOME"]) as node:
            node.start("up", "--only", "worker", "beat")
            eventually(lambda: client().exists(SEEN) or node.process.poll() is not None)
            assert (node.process.poll(), client().exists(*old)) == (None, 0), node.said()
    finally:
        client().config_set("maxmemory", 0)


def test_worker_and_poller_outlast_a_redis_that_refuses_writes_and_the_alert_leaves(api, start, beat, hooks):  # noqa: F811
    apply_settings(user(downside=100))
    add(hooks, "pager")
    api.order("buy", 1)
    with refusing(client(), "maxmemory"):
        children = [*start("worker"), *start("poller")]
        # Copying is what makes room.
        eventually(lambda: beat() or Order.objects.exists())
    goes_on(beat)
    with refusing(client(), "min-replicas-to-write"):
        client().execute_command("CLIENT KILL TYPE normal")
        eventually(lambda: [text for text in hooks.to("pager") if "OUTAGE" in text])
    goes_on(beat)
    assert [child._process.poll() for child in children] == [None, None]


def test_tasks_that_hang_keep_one_thread_each_and_the_rest_goes_on(start, beat):
    start("worker", "--include=tests.site.node.background.hanging")
    eventually(lambda: client().exists("hanging"))
    goes_on(beat, times=6)
    hung = client().lrange("hung", 0, -1)
    assert b"positions.tasks.keep_in_step" in hung
    assert len(hung) == len(set(hung))


def test_a_mail_server_that_hangs_holds_up_only_mail(start, beat, settings):
    settings.ALERT_EMAILS = ["desk@example.com"]
    raise_alert("TEST", "Something is wrong")
    with MailServer() as server:
        (worker,) = start(
            "worker",
            REFLECTOR_ALERT_EMAILS="desk@example.com",
            REFLECTOR_EMAIL_HOST="127.0.0.1",
            REFLECTOR_EMAIL_PORT=str(server.port),
        )
        eventually(lambda: beat() or server.called.is_set())
        goes_on(beat, times=6)
        assert len(worker.pid_file.process().net_connections()) == 1
        assert not Alert.objects.get().mailed
        server.recovered.set()
        eventually(lambda: beat() or Alert.objects.get().mailed)
    assert ["Something is wrong" in mail for mail in server.mails] == [True]


def test_with_nobody_to_mail_alerts_do_not_pile_up(start, beat):
    raise_alert("TEST", "Something is wrong")
    assert [child.name for child in start("worker")] == ["worker"]
    eventually(lambda: beat() or Alert.objects.get().mailed)


def test_a_mail_that_never_ends_is_given_up_and_sent_later(db, settings):
    from reflector_site import settings as configured

    raise_alert("TEST", "Something is wrong")
    with MailServer() as server:
        settings.EMAIL_BACKEND, settings.ALERT_EMAILS = configured.EMAIL_BACKEND, ["desk@example.com"]
        settings.EMAIL_HOST, settings.EMAIL_PORT, settings.EMAIL_WHOLE_SECONDS = "127.0.0.1", server.port, 0.2
        with pytest.raises(Unavailable, match="mail server"):
            tasks.mail_alerts.run()
        server.recovered.set()
        settings.EMAIL_WHOLE_SECONDS = 60
        tasks.mail_alerts.run()
    assert (len(server.mails), Alert.objects.get().mailed) == (1, True)


def test_worker_and_beat_get_over_connections_that_went_silent(start, capfd):
    with RedisProxy() as proxy:
        for name in ("worker", "beat"):
            start(name, REDIS_URL=f"redis://127.0.0.1:{proxy.port}/0?socket_timeout=2")
        eventually(lambda: client().exists(SEEN))
        proxy.cut_silently()
        # Twice, since a task that was on its way may still arrive.
        for _ in range(2):
            client().delete(SEEN)
            eventually(lambda: client().exists(SEEN))
    assert "Traceback" not in capfd.readouterr().err


def test_a_run_that_lasts_is_not_doubled_and_is_named_in_the_log(monkeypatch, caplog):
    monkeypatch.setattr(periodic_task, "STUCK_SECONDS", 1e-9)
    polled = []

    def poll(feed):
        polled.append(feed)
        if len(polled) == 1:
            task(1), task(2)

    task = app.task(poll, name="poll", shared=False)
    task(1), task(1)
    app.tasks.unregister("poll")
    assert polled == [1, 2, 1]
    assert "poll 1 has run for" in caplog.text


def test_a_worker_that_is_stuck_in_copying_does_not_count_as_seen(db, monkeypatch):
    monkeypatch.setattr(periodic_task, "STUCK_SECONDS", 1e-9)
    monkeypatch.setattr(keep_in_step, "run", note_worker_seen)
    keep_in_step()
    assert not client().exists(SEEN)
    note_worker_seen()
    assert client().exists(SEEN)
