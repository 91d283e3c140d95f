"""Every test that stores anything runs on the real embedded Postgres and Valkey."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

import django
import pytest

# Before Django reads its settings: tests never touch the servers or the home of whoever runs them.
for name in [name for name in os.environ if name.startswith("REFLECTOR_") and name != "REFLECTOR_SAMPLES"]:
    del os.environ[name]
os.environ.pop("DATABASE_URL", None)
os.environ.pop("REDIS_URL", None)
os.environ["REFLECTOR_HOME"] = tempfile.mkdtemp(prefix="reflector-test-")
os.environ["DJANGO_SETTINGS_MODULE"] = "reflector_site.settings"
os.environ.setdefault("TEST_RUN_FOLDER", os.environ["REFLECTOR_HOME"])  # Parallel workers inherit it.
# Or each process that loads numpy starts a thread that spins for a while.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
atexit.register(shutil.rmtree, os.environ["REFLECTOR_HOME"], ignore_errors=True)
django.setup()

from reflector_site import urls  # noqa: E402, F401 - as the web process does at its start
from tests import first_start, nodes, support  # noqa: E402

_LONGEST = {"faults", "failover", "node"}


def pytest_configure():
    # A parallel worker that inherited it would load the settings before it has a home of its own.
    # Only now: the conftest of a folder on the command line may import what sets it again.
    del os.environ["DJANGO_SETTINGS_MODULE"]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Files with slow tests go first, and the longest of all at once, so that the workers end together."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path not in slow, not _LONGEST & set(item.path.parts[-3:]), item.path))


@pytest.fixture(scope="session")
def django_db_setup(django_db_blocker):
    from reflector_site.node import start_up
    from reflector_site.node.embedded.lifetime import embedded_servers

    nodes.copy_migrated_database(os.environ["REFLECTOR_HOME"])
    with django_db_blocker.unblock(), embedded_servers():
        start_up.prepare()
        yield


@pytest.fixture
def db(django_db_setup, request):
    """A new installation. Unlike pytest-django's own, it commits: the runtime follows commits."""
    return first_start.put_back(with_key="api" in request.fixturenames)


@pytest.fixture(autouse=True)
def _django_db_helper():
    """Replaces pytest-django's, which would wrap a test in one transaction."""


@pytest.fixture(autouse=True)
def _quick_settings(settings):
    # Otherwise each new client would first list every static file.
    settings.WHITENOISE_AUTOREFRESH = True
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]


@pytest.fixture
def api(db):
    """A client with a risk key. `support.Api(role, pool)` makes others."""
    return support.Api(existing=db)


@pytest.fixture(scope="session")
def samples():
    """The folder of outside sample files."""
    if not os.environ.get("REFLECTOR_SAMPLES"):
        pytest.skip("REFLECTOR_SAMPLES is not set")
    return Path(os.environ["REFLECTOR_SAMPLES"]).resolve()
