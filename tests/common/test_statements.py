import json

import pytest
from django.db import DataError, connection, transaction

from common.models import SettingsRevision
from common.postgres import statements, timeouts
from common.postgres.statements import Call, Prepared

ECHO = Prepared("echo", "text, text[]", "SELECT json_build_array($1, $2)")
ADD = Prepared("add", "int", "INSERT INTO common_settingsrevision VALUES ($1, 1) RETURNING id")


@pytest.mark.parametrize("text", ["", "NULL", "a'); COMMIT; --", 'a","b', "\\", "{a}\n €", "%s $1"])
def test_text_stays_text(db, text):
    (found,) = statements.run(Call(ECHO, [text, [text, None]]))
    assert json.loads(found) == [text, [text, None]]


def test_text_is_not_cut_at_a_nul(db):
    with pytest.raises(DataError):
        statements.run(Call(ECHO, ["a\0b", []]))


@pytest.mark.parametrize("is_last", [False, True])
def test_an_outer_transaction_still_takes_it_all_back(db, is_last):
    with transaction.atomic():
        with transaction.atomic():
            statements.run(Call(ADD, [7]), is_last=is_last)
        transaction.set_rollback(True)
    assert not SettingsRevision.objects.filter(pk=7).exists()


def test_a_connection_that_was_ended_a_moment_ago_is_not_trusted(db):
    connection.ensure_connection()
    with connection.pool.connection() as other, connection.cursor() as cursor:
        other.execute("SELECT 1")
        cursor.execute("SELECT pg_terminate_backend(%s, 5000)", [other.info.backend_pid])
        with timeouts.replying_within(1), pytest.raises(connection.Database.OperationalError):
            connection.pool.check_connection(other)
