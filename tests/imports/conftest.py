import io
import shlex

import pytest
from django.core.management import call_command
from django.db import transaction

from tests import support
from tests.imports.fill_files import add_assets, add_pools


@pytest.fixture(scope="module")
def _installation(django_db_setup):
    support.reset()
    add_pools()
    add_assets()


@pytest.fixture
def load(_installation, tmp_path):
    """Imports for the user `desk`, and gives all that the command says. It is undone after the test."""

    def load(data, options="", name="fills", user="desk"):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        said = io.StringIO()
        arguments = ["import", tmp_path / name, "--user", user, *shlex.split(options)]
        call_command("fills", *arguments, stdout=said, stderr=said)
        return said.getvalue()

    with transaction.atomic():
        yield load
        transaction.set_rollback(True)
