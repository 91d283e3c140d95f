"""A temporary table that holds a file's reports, so that memory does not grow with the file."""

from collections.abc import Generator, Iterable, Mapping
from datetime import date, datetime
from decimal import Decimal
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
from django.db import connection

from common.shapes import Strict, convert, to_json_data
from imports.fill_file import Cancel, RowIdentity
from positions.models import Fill
from positions.rules.fills.fill_book import Bust, Report
from positions.rules.fills.fill_terms import FarFill, NewFill, Resolved
from positions.rules.fills.same_fill import NEAR_DAYS

FILLS = Fill._meta.db_table
IDENTITY = "user_id, exec_id, trade_date, venue_name"
_AS_GIVEN = (
    *("exec_id", "trade_date", "buy_ccy", "buy_amt", "sell_ccy", "sell_amt"),
    *("internal", "validity", "credential_id", "seq_num", "taker", "transact_time", "fixing_date"),
)
_TEXTS = ("order_id", "corrects", "comp_id", "client_id", "venue_order_id", "capture_id")
_STORED = (*Resolved._fields, "points", *_AS_GIVEN, *_TEXTS)
_STAGED = ("line", "is_bust", "stated_settle_date", "later_terms", *RowIdentity._fields, *_STORED)
_given = attrgetter(*_AS_GIVEN, *_TEXTS)

AMENDS = "(s.is_bust OR s.corrects IS NOT NULL)"
_ROWS_PER_CHUNK = 5000

Row = tuple[Any, ...]


class Staged(NamedTuple):
    line: int
    user_id: int
    report: Report
    repeats_a_line: bool


class LaterTerms(Strict):
    """Of a swap, or a row with a tenor, or a forward with a time. Such a row needs the rules of booking."""

    far: FarFill | None
    tenor: str | None
    transact_time: datetime | None


def fill_row(
    line: int,
    fill: NewFill,
    resolved: Resolved,
    origin: RowIdentity,
    later: LaterTerms | None,
    points: Decimal | None,
) -> Row:
    terms = later and msgspec.json.encode(to_json_data(later)).decode()
    return (line, type(fill) is Cancel, fill.settle_date, terms, *origin, *resolved, points, *_given(fill))


def bust_row(line: int, bust: Bust, user_id: int, venue_name: str) -> Row:
    values = bust._asdict() | {"line": line, "is_bust": True, "user_id": user_id, "venue_name": venue_name}
    return tuple(map(values.get, _STAGED))


def stage(rows: Iterable[Row]) -> int:
    """Copy the rows in, inside a transaction. No other query can run until `rows` ends."""
    with connection.cursor() as cursor, connection.wrap_database_errors:
        cursor.execute(
            f"""CREATE TEMPORARY TABLE staged_fill ON COMMIT DROP AS
                SELECT 0 AS line, false AS is_bust, settle_date AS stated_settle_date,
                    ''::text AS later_terms,
                    ''::text AS moment, exec_id AS former_id, trade_date AS former_date, {", ".join(_STORED)}
                FROM {FILLS} WITH NO DATA"""
        )
        cursor.execute(f"SELECT {', '.join(_STAGED)} FROM staged_fill")
        types = [column.type_code for column in cursor.description]
        with cursor.copy(f"COPY staged_fill ({', '.join(_STAGED)}) FROM STDIN") as copy:
            # Or psycopg looks up an adapter for every value.
            copy.set_types(types)
            for row in rows:
                copy.write_row(row)
        count = cursor.rowcount
        # Nothing else gathers statistics on a temporary table.
        cursor.execute(f"ANALYZE staged_fill ({IDENTITY}, is_bust, corrects, order_id, validity)")
    return int(count)


# The ids whose rows need the rules of booking: those used twice, here or among the stored fills of
# about that date; those of an order that is remembered; and those of one with trade capture reports.
_SET_APART = f"""
    DROP TABLE IF EXISTS pg_temp.shared_id;
    CREATE TEMPORARY TABLE shared_id ON COMMIT DROP AS
    SELECT user_id, exec_id, bool_or(repeats) AS repeats FROM (
        SELECT user_id, exec_id, true FROM staged_fill WHERE NOT is_bust GROUP BY 1, 2 HAVING count(*) > 1
        UNION ALL
        SELECT user_id, exec_id, false FROM staged_fill s WHERE EXISTS (
            SELECT FROM {FILLS} f WHERE (f.user_id, f.exec_id) = (s.user_id, s.exec_id)
                AND f.trade_date BETWEEN s.trade_date - {NEAR_DAYS} AND s.trade_date + {NEAR_DAYS})
        UNION ALL
        SELECT user_id, exec_id, false FROM staged_fill s WHERE %(names_orders)s AND EXISTS (
            SELECT FROM positions_order o WHERE (o.user_id, o.order_id) = (s.user_id, s.order_id)
                AND o.remembered_on >= %(today)s - 1)
        UNION ALL
        SELECT user_id, exec_id, false FROM staged_fill s WHERE venue_order_id <> '' AND (
            venue_order_id IN (SELECT venue_order_id FROM staged_fill WHERE capture_id <> '') OR EXISTS (
                SELECT FROM {FILLS} f WHERE f.venue_order_id = s.venue_order_id AND f.venue_order_id <> ''
                    AND f.capture_id > ''))
    ) AS found (user_id, exec_id, repeats) GROUP BY 1, 2;
    ANALYZE shared_id
"""


# A copy of a report may name another credential than the session in which it was traded.
_DROP_OTHERS = f"""
    DELETE FROM staged_fill s WHERE venue_order_id <> '' AND NOT is_bust AND EXISTS (
        SELECT FROM {FILLS} f WHERE f.venue_order_id = s.venue_order_id AND f.venue_order_id <> ''
            AND f.user_id <> s.user_id AND f.validity
            AND (f.venue_name, f.exec_id, f.transact_time, f.buy_ccy, f.buy_amt, f.sell_ccy, f.sell_amt)
                = (s.venue_name, s.exec_id, s.transact_time, s.buy_ccy, s.buy_amt, s.sell_ccy, s.sell_amt))
"""


def drop_other_users_fills() -> int:
    with connection.cursor() as cursor:
        cursor.execute(_DROP_OTHERS)
        return int(cursor.rowcount)


def set_apart(today: date, *, names_orders: bool) -> bool:
    """Whether any id is shared."""
    with connection.cursor() as cursor:
        cursor.execute(_SET_APART, {"today": today, "names_orders": names_orders})
        cursor.execute("SELECT FROM shared_id LIMIT 1")
        return cursor.fetchone() is not None


def insert_plain(number: int, but_lines: list[int], priced_at: datetime) -> int:
    """After `set_apart`, store the fills that bear on nothing else, under the import's number."""
    values = [f"coalesce({name}, '')" if name in _TEXTS else name for name in _STORED]
    with connection.cursor() as cursor:
        # Or the users of all these rows would be checked at the commit, while others wait for it.
        cursor.execute("SET CONSTRAINTS ALL IMMEDIATE")
        cursor.execute(
            f"""INSERT INTO {FILLS} ({", ".join(_STORED)}, states_date, priced_at, booked_seq, voided_seq)
                SELECT {", ".join(values)}, stated_settle_date IS NOT NULL, %(priced_at)s,
                    %(number)s, CASE WHEN NOT validity THEN %(number)s END
                FROM staged_fill s WHERE NOT {AMENDS} AND later_terms IS NULL
                    AND line <> ALL(%(but)s::int[]) AND NOT EXISTS (
                    SELECT FROM shared_id i WHERE (i.user_id, i.exec_id) = (s.user_id, s.exec_id))
                ON CONFLICT ({IDENTITY}) DO NOTHING""",
            {"number": number, "but": but_lines, "priced_at": priced_at},
        )
        return int(cursor.rowcount)


_CONFIRM = f"""
    INSERT INTO positions_confirmation (of_import, fill_id, digest)
    SELECT i.id, f.id, %(digest)s FROM staged_fill s JOIN {FILLS} f USING ({IDENTITY}),
        LATERAL (VALUES (coalesce(f.of_import, -f.booked_seq)),
                        (CASE WHEN NOT s.validity THEN -f.voided_seq END)) AS earlier (id)
        JOIN positions_import i USING (id)
    WHERE NOT s.is_bust AND i.digest NOT IN ('', %(digest)s) ON CONFLICT DO NOTHING
"""


def confirm_known(digest: str) -> None:
    """As FillBook does, for the rows that are just as another file has stored them."""
    with connection.cursor() as cursor:
        cursor.execute(_CONFIRM, {"digest": digest})


def remaining(user_names: Mapping[int, str]) -> Generator[list[Staged], None, None]:
    """After `insert_plain`, in chunks: every row that is not just as it is stored.

    In the order of the file, but corrections and busts last: they may come before what they name.
    """
    # A settlement date that the file left out contradicts nothing.
    differs = [f"s.{name} <> f.{name}" for name in ("buy_ccy", "buy_amt", "sell_ccy", "sell_amt")]
    differs += ["s.stated_settle_date <> f.settle_date", "(f.validity AND NOT s.validity)"]
    # Another order's fill may have the same id and amounts.
    differs += [f"(s.{name} <> f.{name} AND f.{name} <> '')" for name in ("venue_order_id", "order_id")]
    # What the file adds to a fill that is stored.
    differs += [
        "(s.order_id <> '' AND f.order_id = '')",
        "(s.stated_settle_date IS NOT NULL AND NOT f.states_date)",
        "(s.fixing_date IS NOT NULL AND s.fixing_date IS DISTINCT FROM f.fixing_date)",
        "s.later_terms::json ->> 'far' IS NOT NULL",
    ]
    with connection.chunked_cursor() as cursor:
        cursor.execute(
            f"""SELECT i.repeats AND f.id IS NULL, {", ".join(f"s.{name}" for name in _STAGED)}
                FROM staged_fill s LEFT JOIN {FILLS} f USING ({IDENTITY})
                    LEFT JOIN shared_id i USING (user_id, exec_id)
                WHERE s.is_bust OR f.id IS NULL OR {" OR ".join(differs)}
                ORDER BY {AMENDS}, s.ctid"""
        )
        while rows := cursor.fetchmany(_ROWS_PER_CHUNK):
            yield [_staged(bool(repeats), values, user_names) for repeats, *values in rows]


def of_user(user_id: int, name: str) -> list[Staged]:
    """In the order of the file, but corrections and busts last."""
    with connection.cursor() as cursor:
        query = f"SELECT {', '.join(_STAGED)} FROM staged_fill s WHERE user_id = %s ORDER BY {AMENDS}, line"
        cursor.execute(query, [user_id])
        return [_staged(False, list(values), {user_id: name}) for values in cursor.fetchall()]


def _staged(repeats: bool, values: list[Any], user_names: Mapping[int, str]) -> Staged:
    row = dict(zip(_STAGED, values, strict=True))
    row |= {"user": user_names[row["user_id"]], "settle_date": row["stated_settle_date"]}
    if row["later_terms"]:
        row |= msgspec.structs.asdict(convert(msgspec.json.decode(row["later_terms"]), LaterTerms))
    if row["is_bust"]:
        report: Report = Bust(**{name: row[name] for name in Bust._fields if name in row})
    else:
        report = NewFill(**{name: row[name] for name in NewFill.__struct_fields__ if name in row})
    return Staged(row["line"], row["user_id"], report, repeats)


# `+ 0` keeps Postgres off the index by which all of the import's rows would be read for each of theirs.
_CLASHES = f"""
    SELECT FROM (
        SELECT * FROM {FILLS} WHERE booked_seq > %(since)s
        UNION ALL
        SELECT * FROM {FILLS}
        WHERE booked_seq = ANY(ARRAY(SELECT -id FROM positions_import WHERE seq > %(since)s))
    ) AS theirs, LATERAL (
        SELECT FROM {FILLS} WHERE (user_id, exec_id) = (theirs.user_id, theirs.exec_id)
            AND trade_date BETWEEN theirs.trade_date - {NEAR_DAYS} AND theirs.trade_date + {NEAR_DAYS}
            AND booked_seq + 0 = %(number)s
        UNION ALL
        SELECT FROM {FILLS} WHERE (user_id, corrects) = (theirs.user_id, theirs.corrects) AND corrects <> ''
            AND booked_seq + 0 = %(number)s
        OFFSET 0) AS ours LIMIT 1
"""


def clashes(number: int, since: int) -> bool:
    """Whether a fill booked after the event `since` bears on one that the import has stored unseen."""
    with connection.cursor() as cursor:
        cursor.execute(_CLASHES, {"number": number, "since": since})
        return cursor.fetchone() is not None


def drop() -> None:
    """For a caller whose transaction goes on, and may import again."""
    with connection.cursor() as cursor:
        cursor.execute("DROP TABLE staged_fill, shared_id")
