"""The processes that make up a node."""

from django.conf import settings

from reflector_site.demo import key
from reflector_site.node.background import schedule
from reflector_site.node.supervisor import Child

NAMES = ("web", "worker", "poller", "beat", "fix")
# The worker sends mail too.
OTHER_NAMES = {"mailer": "worker"}

_CELERY = ["celery", "--quiet", "--app=reflector_site.celery"]


def children(names: list[str], host: str, port: int) -> list[Child]:
    commands = {
        "web": [
            *("granian", "--interface=wsgi", f"--host={host}", f"--port={port}", "--http=1", "--no-ws"),
            *(
                f"--workers={settings.WEB_WORKERS}",
                f"--blocking-threads={settings.WEB_THREADS}",
                "--backpressure=1024",
            ),
            *("--log-level=error", "--respawn-failed-workers", "--respawn-interval=0.5"),
            *("--workers-kill-timeout=5", "reflector_site.wsgi:application"),
        ],
        # A thread is always free, so a burst may as well be fetched at once.
        "worker": _worker(schedule.MAIN, threads=schedule.worker_threads(), prefetch=4),
        # Apart, so that a slow exchange delays neither the heartbeat nor the roll.
        "poller": _worker(schedule.FEEDS, threads=8, prefetch=1),
        "beat": [*_CELERY, "beat", "--scheduler=celery.beat.Scheduler"],
        "fix": ["fix.process"],
    }
    return [Child(name, commands[name], settings.REFLECTOR_HOME) for name in names]


def gateways(url: str) -> Child:
    """The demo's simulated gateways."""
    return Child("gateways", ["reflector_site.demo", url, str(key.path())], settings.REFLECTOR_HOME)


def fix_demo() -> Child:
    """The demo's simulated FIX venue and trader."""
    return Child("fix-demo", ["reflector_site.demo.fix"], settings.REFLECTOR_HOME)


def _worker(queue: str, threads: int, prefetch: int) -> list[str]:
    pool = ["--pool=threads", f"--concurrency={threads}", f"--prefetch-multiplier={prefetch}"]
    alone = ["--without-gossip", "--without-mingle", "--without-heartbeat"]
    return [*_CELERY, "worker", f"--queues={queue}", *pool, *alone]
