"""Ways into the product that many tests share."""

import io
import json
import shutil
import uuid

from django.apps import apps
from django.conf import settings
from django.core.management import call_command
from django.db import connection, transaction
from django.test import Client

from common import keys
from common.redis import client
from reflector_site import start_up

_KEPT_TABLES = {"auth_permission", "django_content_type"}


def wipe_database():
    tables = {model._meta.db_table for model in apps.get_models(include_auto_created=True)} - _KEPT_TABLES
    with transaction.atomic(), connection.cursor() as cursor:
        # Switches off the triggers that keep the log append-only.
        cursor.execute("SET LOCAL session_replication_role = replica")
        cursor.execute(";".join(f'DELETE FROM "{table}"' for table in tables))


def reset():
    """Back to what a first start leaves."""
    wipe_database()
    client().flushall()
    shutil.rmtree(settings.REFLECTOR_HOME / "settings", ignore_errors=True)
    start_up.prepare(migrate=False)


def run(*arguments):
    """Run a command in this process and return its stdout. A refusal is raised."""
    out = io.StringIO()
    call_command(*map(str, arguments), stdout=out, stderr=io.StringIO())
    return out.getvalue()


class Api:
    """Calls /api/v1/ with a new key. A body is sent as JSON, unless it is str or bytes already."""

    def __init__(self, role="risk", pool=""):
        self.name = f"{role}-{uuid.uuid4().hex[:8]}"
        self.token = keys.create(self.name, role, pool=pool, actor="test")
        self.client = Client(headers={"Authorization": f"Bearer {self.token}"})

    def send(self, method, path, body=b"", content_type="application/json"):
        data = body if isinstance(body, (str, bytes)) else json.dumps(body, default=str)
        return self.client.generic(method, f"/api/v1/{path}", data, content_type)

    def get(self, path, **query):
        return self.client.get(f"/api/v1/{path}", query)

    def post(self, path, body=b"", **options):
        return self.send("POST", path, body, **options)

    def patch(self, path, body):
        return self.send("PATCH", path, body)
