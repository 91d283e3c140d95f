import errno
import logging
import signal
import socket
import threading
import time
from argparse import ArgumentParser, ArgumentTypeError
from contextlib import ExitStack, suppress
from typing import Any

from django.conf import settings
from django.db import connection

from common import commands
from common.errors import Refused, Unavailable
from common.postgres import diagnosis
from positions.orders import archive
from positions.runtime import functions
from reflector_site.node import first_login, services, start_up, supervisor
from reflector_site.node.background import broker
from reflector_site.node.embedded import lifetime
from reflector_site.node.embedded.server import Server
from reflector_site.node.monitoring import shared_counters
from reflector_site.node.monitoring.disk_alerts import DiskAlerts
from reflector_site.node.supervisor import Child

log = logging.getLogger(__name__)


def _port(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**16):
        raise ArgumentTypeError(f"{text!r} is not a port from 1 to 65535")
    return int(text)


class Command(commands.Command):
    help = "Run web, worker and beat until Ctrl-C or SIGTERM."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--port", type=_port, default=8000, metavar="N", help="default: 8000")
        parser.add_argument(
            "--host", default="127.0.0.1", help="the address to listen on; default: 127.0.0.1"
        )
        parser.add_argument(
            "--demo", action="store_true", help="add a made-up broker, and gateways that trade"
        )
        parser.add_argument(
            "--only",
            nargs="+",
            choices=[*services.NAMES, *services.OTHER_NAMES],
            help="run just these processes",
        )

    def handle(self, *args: Any, host: str, port: int, only: list[str] | None, **options: Any) -> None:
        names = list(dict.fromkeys(services.OTHER_NAMES.get(name, name) for name in only or services.NAMES))
        children = services.children(names, host, port)
        if options["demo"] and "web" in names:
            children.append(services.gateways(_url(_reachable(host), port)))
            children += [services.fix_demo()] if "fix" in names else []
        stopping = threading.Event()
        with ExitStack() as stack:
            busy = [
                child
                for child in children
                if not lifetime.try_lock(stack.enter_context(lifetime.lock_file(child.name)))
            ]
            for child in children if not busy else ():
                child.end_leftovers()
            if "web" in names:
                _check_port(host, port)
            if busy:
                raise Refused(f"Reflector is already running in {settings.REFLECTOR_HOME}")
            if "web" in names and settings.WEB_WORKERS > 1:
                children[names.index("web")].environment |= stack.enter_context(shared_counters.folder())
            servers = stack.enter_context(lifetime.embedded_servers())
            diagnosis.check()
            # First, since they may have left no room for anything else.
            broker.drop_old_queues()
            start_up.prepare()
            functions.drop_other_libraries()
            greeting = self.greet(host, port, with_demo=options["demo"]) if "web" in names else ""
            connection.close()
            connection.close_pool()  # type: ignore[attr-defined]
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, lambda *_: stopping.set())
            stack.callback(_copy_last_orders)
            stack.callback(supervisor.stop, children)
            disks = DiskAlerts()
            while not stopping.is_set():
                _keep_running(servers, children)
                disks.look()
                if greeting and _answers(host, port):
                    self.say(greeting)
                    greeting = ""
                time.sleep(0.1)

    def greet(self, host: str, port: int, *, with_demo: bool) -> str:
        """Shows a first password at once, lest it be lost. The rest is for when the web server answers."""
        if password := first_login.create():
            self.say(f"Login: {first_login.NAME}\nPassword: {password}\n(shown only this once)\n")
        url = _url(host, port)
        greeting = f"Reflector is running at {url} (Ctrl-C stops it)"
        if with_demo:
            # Here, since they load numpy and the feeds.
            from reflector_site.demo import broker as demo
            from reflector_site.demo.fix import venue as fix_venue

            greeting += f"\n\nTo get an order decided:\n{demo.curl_line(url, demo.install())}"
            greeting += f"\n\nFIX: {fix_venue.install(port)}"
        return greeting

    def say(self, text: str) -> None:
        self.stdout.write(f"{text}\n")
        self.stdout.flush()


def _keep_running(servers: list[Server], children: list[Child]) -> None:
    for server in servers:
        if server.process() is None:
            log.warning("%s ended, and is started again", server.name)
            try:
                lifetime.start([server])
            except Unavailable as error:
                log.error("%s", error)
    for child in children:
        child.keep_running()


def _copy_last_orders() -> None:
    """So that a backup of Postgres made after a stop has every decision."""
    with suppress(*commands.EXPECTED_ERRORS):
        archive.copy_orders()


def _check_port(host: str, port: int) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise Refused(f"port {port} is already in use; choose another with --port") from None
        raise Refused(f"cannot listen on {host} port {port}: {error.strerror}") from None


def _url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def _reachable(host: str) -> str:
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def _answers(host: str, port: int) -> bool:
    try:
        with socket.create_connection((_reachable(host), port), 1) as web:
            web.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
            return bool(web.recv(1))
    except OSError:
        return False
