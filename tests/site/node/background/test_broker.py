"""The broker takes REDIS_URL as the runtime does."""

import os
import shutil
import ssl
import subprocess
import sys
from urllib.parse import quote

import pytest
import redis
from celery.beat import Scheduler
from django.conf import settings

from common.redis import client
from reflector_site.celery import app
from reflector_site.node.background import broker
from reflector_site.node.monitoring.logs import without_outage_tracebacks
from tests.nodes import eventually
from tests.site.node.background.servers import RedisProxy

pytestmark = pytest.mark.slow

SEND = """
from reflector_site.celery import app
app.send_task("probe", connection=app.connection_for_write().ensure_connection(max_retries=0))
"""


def send(url):
    """What a new process says on stderr when it fails to queue a task."""
    command = [sys.executable, "-c", SEND]
    environment = os.environ | {"REDIS_URL": url}
    environment.pop("DJANGO_SETTINGS_MODULE", None)
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return done.stderr if done.returncode else ""


@pytest.fixture
def tls(db, tmp_path):
    """Redis behind a certificate for a name, as a URL, and the option that trusts that certificate."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)

    def serve(name):
        make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext"
        command = [*make.split(), f"subjectAltName={name}", "-keyout", key, "-out", certificate]
        subprocess.run(command, check=True, capture_output=True)
        context.load_cert_chain(certificate, key)
        return f"rediss://127.0.0.1:{proxy.port}/0", f"ssl_ca_certs={quote(str(certificate))}"

    with RedisProxy(context) as proxy:
        yield serve


def test_a_certificate_that_nobody_vouches_for_is_refused(tls):
    url, _ = tls("IP:127.0.0.1")
    assert "CERTIFICATE_VERIFY_FAILED" in send(url)


def test_a_certificate_for_another_host_is_refused_unless_the_url_allows_it(tls):
    url, trust = tls("DNS:other.invalid")
    assert "mismatch" in send(f"{url}?{trust}")
    assert send(f"{url}?{trust}&ssl_check_hostname=false") == ""


def test_a_worker_runs_over_tls_with_options_of_redis_py(tls, start, beat):
    url, trust = tls("IP:127.0.0.1")
    options = "client_name=mine&socket_keepalive=true&health_check_interval=9&protocol=3&max_connections=30"
    start("worker", REDIS_URL=f"{url}?{trust}&{options}&retry_on_timeout=true&ssl_min_version=771")
    eventually(lambda: beat() or client().exists("rf:worker-seen"))
    assert {found["name"] for found in client().client_list() if found["cmd"] == "brpop"} == {"mine"}


def test_a_socket_url_may_name_its_database_after_other_options(db):
    url = f"{settings.REDIS_URL}?socket_timeout=4.5&db=3"
    assert send(url) == ""
    assert list(redis.Redis.from_url(url).scan_iter("rf:*", _type="list"))
    assert not list(client().scan_iter("rf:*", _type="list"))


def test_beat_says_in_one_line_that_redis_does_not_answer(db, monkeypatch, caplog):
    def time_out(*_, **__):
        raise redis.TimeoutError("no reply")

    monkeypatch.setattr(broker.Channel, "_put", time_out)
    scheduler = Scheduler(app)
    scheduler.apply_entry(scheduler.schedule["positions.tasks.roll_if_due"])
    (record,) = [record for record in caplog.records if without_outage_tracebacks(record)]
    assert (record.getMessage(), record.exc_info) == ("Redis is away: no reply", None)


def test_a_task_is_sent_though_declaring_its_queue_has_replaced_the_connection(db, monkeypatch):
    with app.connection_for_write() as connection:
        mishaps = [connection.collect]
        producer = app.amqp.Producer(connection)
        monkeypatch.setattr(producer, "maybe_declare", lambda *_, **__: mishaps and mishaps.pop()())
        producer.publish("work", routing_key="celery", declare=[app.amqp.queues["celery"]], retry=True)
    assert (mishaps, client().llen("rf:tasks:celery")) == ([], 1)
