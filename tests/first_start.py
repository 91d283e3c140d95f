"""What a first start leaves, saved once and put back for each test, which is quicker than starting anew."""

from functools import cache

from django.db import connection

from common.redis import client
from positions import calendar
from reflector_site.home import private_folder
from reflector_site.settings_files import snapshots
from tests import support


def put_back(*, with_key):
    """With a risk key, it returns that key's name and token."""
    rows, keys, files, api = _saved(with_key, calendar.date_by_clock(), client().info("server")["run_id"])
    support.wipe()
    with connection.cursor() as cursor:
        inserts = (f'INSERT INTO "{table}" SELECT * FROM unnest(%s::"{table}"[])' for table in rows)
        cursor.execute(";".join(inserts), list(rows.values()))
    for key, value in keys.items():
        client().restore(key, 0, value)
    for path, text in files.items():
        private_folder(path.parent)
        path.touch(mode=0o600)
        path.write_bytes(text)
    return api and (api.name, api.token)


@cache
def _saved(with_key, *_date_and_server):
    support.reset()
    api = support.Api() if with_key else None
    with connection.cursor() as cursor:
        selects = (
            f"SELECT '{table}', array_agg(one)::text FROM \"{table}\" one" for table in support.tables()
        )
        cursor.execute(" UNION ALL ".join(selects))
        rows = {table: found for table, found in cursor if found}
    keys = {key: client().dump(key) for key in client().scan_iter()}
    return rows, keys, {path: path.read_bytes() for path in snapshots.files()}, api
