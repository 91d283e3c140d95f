import json
import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from django.contrib.admin.models import LogEntry
from django.db import transaction
from django.db.models.functions import Now

from common.alerts import raise_alert
from common.models import Alert, Event
from positions.orders import archive
from reflector_site.alerting import apprise_client, deliveries, destinations, rules
from reflector_site.alerting.models import Delivery, Destination
from tests.nodes import eventually, free_port
from tests.pages import login, submit, superuser, words
from tests.support import apply_settings, group, run, user

pytestmark = pytest.mark.slow

SECRET = "s3cr3t-t0ken"
ADMIN = "/admin/alerting/destination/"


class Hook(BaseHTTPRequestHandler):
    """The first part of the path names the destination. One called `slow` trickles until it is released."""

    def do_POST(self):
        server, name = self.server, self.path.split("/")[1]
        server.got.append((name, json.loads(self.rfile.read(int(self.headers["Content-Length"])))))
        with suppress(OSError):
            self.send_response(server.status)
            while name == "slow" and not server.released.wait(0.05):
                self.send_header("X-Wait", "1")
                self.flush_headers()
            self.send_header("Location", "/moved")
            self.end_headers()
            self.wfile.write(f"No such hook: {self.path}".encode())

    def do_GET(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def hooks(db, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Hook) as server:
        server.got, server.status, server.released = [], 200, threading.Event()
        server.url = lambda name: f"json://127.0.0.1:{server.server_port}/{name}/{SECRET}"
        server.to = lambda name: [body["message"] for to, body in server.got if to == name]
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.released.set()
        server.shutdown()


def add(hooks, name, **settings):
    destination = Destination(**{"name": name, "url": hooks.url(name), **settings})
    destinations.save(destination, actor="test")
    return destination


def send():
    for thread in deliveries.start_due():
        thread.result()


def time_passes():
    Destination.objects.update(next_try_at=Now())


def test_each_destination_gets_what_its_filter_lets_through_once(api, hooks):
    apply_settings(group(), group("fund", "broker"), user("trader", "fund", downside="100"), user("rival"))
    add(hooks, "all")
    add(hooks, "fund", pool="fund")
    add(hooks, "code", codes=["reconcile"])
    add(hooks, "both", pool="fund", codes=["RECONCILE"])
    add(hooks, "off", enabled=False)
    api.order("buy", 75)
    archive.copy_orders()
    raise_alert("OVERFILL", "of the rival", pool="rival")
    raise_alert("RECONCILE", "of no pool")
    send(), send()
    codes = {name: [line.split()[3] for line in body["message"].splitlines()] for name, body in hooks.got}
    assert codes == {
        "all": ["DOWNSIDE", "OVERFILL", "RECONCILE"],
        "fund": ["DOWNSIDE"],
        "code": ["RECONCILE"],
    }
    kinds = sorted((name, body["title"], body["type"]) for name, body in hooks.got)
    assert kinds == [
        ("all", "Reflector: 3 alerts", "failure"),
        ("code", "Reflector: RECONCILE", "failure"),
        ("fund", "Reflector: DOWNSIDE", "warning"),
    ]


def test_an_alert_that_is_rolled_back_is_not_sent(hooks):
    add(hooks, "chat")
    with transaction.atomic():
        raise_alert("TEST", "never was")
        transaction.set_rollback(True)
    send()
    assert hooks.got == []


def test_a_burst_leaves_whole_and_in_order(hooks, monkeypatch):
    monkeypatch.setattr(deliveries, "ALERTS_PER_MESSAGE", 2)
    add(hooks, "chat")
    for number in range(5):
        raise_alert("TEST", str(number))
    send()
    assert [[line[-1] for line in text.splitlines()] for text in hooks.to("chat")] == [
        ["0", "1"],
        ["2", "3"],
        ["4"],
    ]


def test_users_text_stays_text(hooks):
    add(hooks, "page", url=f"{hooks.url('page')}?format=html")
    raise_alert("TEST", "<b>order</b>\nforged line")
    send()
    (text,) = hooks.to("page")
    assert ("&lt;b&gt;" in text, "<" in text, "\n" in text) == (True, False, False)


@pytest.mark.parametrize("status", [500, 302])
def test_a_failure_is_tried_again_after_its_pause(hooks, status):
    add(hooks, "chat", url=f"{hooks.url('chat')}?optional=yes")
    hooks.status = status
    raise_alert("TEST", "Something is wrong")
    send()
    row = Destination.objects.get(next_try_at__gt=Alert.objects.get().raised_at + rules.pause_after(1))
    assert (row.failures, row.last_error) == (1, f"it answered with status {status}")
    Destination.objects.update(next_try_at=Now() + timedelta(hours=1))
    hooks.status = 200
    send()
    assert len(hooks.got) == 1
    time_passes(), send()
    assert (len(hooks.got), Delivery.objects.count(), Destination.objects.get().failures) == (2, 0, 0)


def test_the_pause_doubles_up_to_five_minutes():
    assert [rules.pause_after(n).total_seconds() for n in (1, 2, 8, 9, 10**6)] == [2, 4, 256, 300, 300]


def test_one_that_keeps_failing_is_reported_to_the_others_once_and_given_up_after_a_day(hooks):
    add(hooks, "down", url=f"json://127.0.0.1:{free_port()}/{SECRET}")
    add(hooks, "chat", codes=[deliveries.FAILING])
    raise_alert("TEST", "Something is wrong")
    for _ in range(deliveries.FAILURES_BEFORE_ALERT + 2):
        time_passes(), send()
    assert ["Alerts do not reach down" in text for text in hooks.to("chat")] == [True]
    Delivery.objects.update(queued_at=Now() - timedelta(hours=25))
    send()
    assert not Delivery.objects.exists()
    assert Event.objects.get(kind="alert.undelivered").summary == "Gave up sending 2 alert(s) to down"


def test_one_that_hangs_holds_up_neither_the_task_nor_another_and_is_not_sent_to_twice(hooks):
    add(hooks, "slow"), add(hooks, "chat")
    raise_alert("TEST", "first")
    threads = [*deliveries.start_due(), *deliveries.start_due()]
    eventually(lambda: len(hooks.got) == 2)
    raise_alert("TEST", "second")
    eventually(lambda: threads.extend(deliveries.start_due()) or len(hooks.to("chat")) == 2)
    assert len(hooks.to("slow")) == 1
    hooks.released.set()
    for thread in threads:
        thread.result()
    assert [text.split()[-1] for text in hooks.to("slow")] == ["first", "second"]


def test_an_answer_that_never_ends_is_given_up_and_keeps_only_so_many_threads(hooks, monkeypatch):
    monkeypatch.setattr(apprise_client, "WHOLE_SECONDS", 0.05)
    monkeypatch.setattr(apprise_client, "_MOST_HUNG", 1)
    faults = [
        apprise_client.send(hooks.url("slow"), rules.Message("title", "body", "info")) for _ in range(2)
    ]
    assert faults == ["it did not finish answering within 0.05 s", "earlier tries still hang"]
    eventually(lambda: hooks.got)


def test_what_a_worker_had_taken_when_it_died_is_sent_by_the_next(hooks, monkeypatch):
    destination = add(hooks, "chat")
    raise_alert("TEST", "Something is wrong")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        patch.setattr(apprise_client, "send", lambda *_: sys.exit())
        deliveries._serve(destination.pk)
    send()
    assert hooks.got == []
    time_passes(), send()
    assert len(hooks.got) == 1


def test_the_admin_adds_tests_changes_and_removes_one_and_the_url_shows_nowhere(hooks, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    admin, url, hooks.status = superuser(), hooks.url("chat"), 404
    seen = [submit(admin, f"{ADMIN}add/", name="", new_url=url)]
    assert submit(admin, f"{ADMIN}add/", name="chat", new_url=url, codes="test").status_code == 302
    one = f"{ADMIN}{Destination.objects.get().pk}/"
    raise_alert("TEST", "Something is wrong")
    send()
    seen.append(admin.post(f"{one}test/", follow=True))
    assert "The test of chat failed: it answered with status 404" in words(seen[-1])
    assert submit(admin, f"{one}change/", name="room").status_code == 302
    hooks.status = 200
    assert "The test reached room" in words(admin.post(f"{one}test/", follow=True))
    send()
    assert not Delivery.objects.exists()
    submit(admin, f"{one}change/", new_url=hooks.url("other"))
    raise_alert("TEST", "Something else is wrong")
    send()
    assert len(hooks.to("other")) == 1
    viewer = login("view_destination", is_staff=True)
    seen += [admin.get(path) for path in (ADMIN, f"{one}change/", f"{one}history/", f"{one}delete/")]
    seen += [viewer.get(ADMIN), viewer.get(f"{one}change/")]
    assert {page.status_code for page in seen} == {200}
    assert admin.get(ADMIN, {"url__startswith": "json"}).status_code == 400
    texts = [*(page.text for page in seen), run("settings", "export"), run("dumpdata", "alerting")]
    admin.post(f"{one}delete/", {"post": "yes"})
    texts += [
        *capfd.readouterr(),
        *(str(list(m.objects.values())) for m in (Event, Alert, LogEntry)),
    ]
    assert [text for text in texts if SECRET in text or str(hooks.server_port) + "/" in text] == []
    verbs = Event.objects.filter(kind="alert.destination").order_by("seq").values_list("summary", flat=True)
    assert [text.split()[0] for text in verbs] == [
        "Added",
        "Tested",
        "Changed",
        "Tested",
        "Changed",
        "Removed",
    ]


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ({"new_url": f"nothing://{SECRET}"}, "not one that Apprise can use"),
        ({"new_url": f"json://127.0.0.1/{SECRET} json://127.0.0.1/"}, "must be one URL"),
        ({"new_url": f"discord://{'1' * 24}/{'t' * 64}?template=/no/{SECRET}"}, "must not name a template"),
        ({"new_url": ""}, "required"),
        ({"pool": "nobody"}, "no pool named"),
        ({"codes": "DOWNSIDE UPSIDE"}, "commas separate them"),
    ],
)
def test_bad_settings_are_refused_without_quoting_the_url(hooks, typed, cause):
    page = submit(superuser(), f"{ADMIN}add/", **{"name": "chat", "new_url": hooks.url("chat"), **typed})
    assert (cause in words(page), SECRET in page.text, Destination.objects.count()) == (True, False, 0)


def test_a_customer_can_neither_see_set_nor_test_one_and_a_viewer_cannot_test(hooks):
    apply_settings(user())
    one, customer = f"{ADMIN}{add(hooks, 'chat', pool='trader').pk}/", superuser(pool="trader")
    replies = [customer.get(ADMIN), customer.get(f"{one}change/"), customer.post(f"{one}test/")]
    replies.append(customer.post(f"{ADMIN}add/", {"name": "mine", "new_url": hooks.url("mine")}))
    replies.append(login("view_destination", is_staff=True).post(f"{one}test/"))
    assert ({reply.status_code for reply in replies}, hooks.got) == ({403}, [])
    assert superuser().get(f"{one}test/").status_code == 405


def test_starting_does_not_load_apprise():
    script = (
        "import sys, reflector_site.wsgi, reflector_site.alerting.tasks; sys.exit('apprise' in sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", script],
        check=True,
        env=os.environ | {"DJANGO_SETTINGS_MODULE": "reflector_site.settings"},
    )
