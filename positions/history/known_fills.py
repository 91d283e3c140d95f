"""Fills as they were known after an event: before a later bust, correction, completion or import."""

from collections.abc import Iterator
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from django.db import connection

from positions.history.moments import PastMoment
from positions.models import PoolVersion
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.same_fill import id_before_undo

_ROWS_PER_FETCH = 5000

_FIXED = (
    *("id", "user_id", "exec_id", "venue_name", "trade_date", "buy_ccy", "buy_amt", "sell_ccy", "sell_amt"),
    *("expires_at_settlement", "internal", "corrects", "usd_value", "is_larger_leg", "is_repeat"),
    *("booked_seq", "voided_seq"),
)
# A completion keeps what these were before it.
_COMPLETED = ("order_id", "settle_date", "fixing_date", "freed_on", "belongs_to", "points")

_USERS_BELOW = """f.user_id IN (
    SELECT pool_id FROM positions_poolversion
    WHERE path @> ARRAY[%(pool)s::bigint] AND since <= %(seq)s AND (until IS NULL OR until > %(seq)s))"""


def _happened(column: str) -> str:
    """An import's rows hold minus its own number in place of its event's."""
    later = "SELECT -id FROM positions_import WHERE seq > %(seq)s"
    return f"({column} <= %(seq)s AND ({column} > 0 OR {column} NOT IN ({later})))"


def _on_the_day(column: str) -> str:
    imports = "SELECT -id FROM positions_import WHERE seq > %(opened)s AND seq <= %(seq)s"
    return f"({column} > %(opened)s AND {column} <= %(seq)s OR {column} = ANY(ARRAY({imports})))"


_WAS_VALID = f"(f.voided_seq IS NULL OR NOT {_happened('f.voided_seq')})"


def _known(pool: PoolVersion | None, condition: str, if_unchanged: str = "true") -> tuple[str, str]:
    """Two queries for the fills of a pool, or of all: those that are unchanged since, and those completed.

    Only `if_unchanged` may name what a completion changes.
    """
    whose = "true" if pool is None else "f.user_id = %(pool)s" if "expiry" in pool.settings else _USERS_BELOW
    wanted = f"{whose} AND {_happened('f.booked_seq')} AND {condition}"
    fixed, is_later = ", ".join(f"f.{name}" for name in _FIXED), f"NOT {_happened('c.seq')}"
    return (
        f"""(SELECT {fixed}, {", ".join(_COMPLETED)} FROM positions_fill f WHERE {wanted} AND {if_unchanged}
            AND NOT EXISTS (SELECT FROM positions_completion c WHERE c.fill_id = f.id AND {is_later}))""",
        f"""(SELECT DISTINCT ON (f.id) {fixed}, {", ".join(f"c.{name}" for name in _COMPLETED)}
            FROM positions_fill f JOIN positions_completion c ON c.fill_id = f.id
            WHERE {wanted} AND {is_later} ORDER BY f.id, c.id)""",
    )


# To the rules, all dates before the business date are alike.
_SUMS = """
    SELECT {user}, buy_ccy, sell_ccy, expires_at_settlement,
        greatest(trade_date, %(eve)s), greatest(settle_date, %(eve)s), {rare_terms},
        sum(buy_amt), sum(sell_amt), sum(usd_value), sum(points)
    FROM {fills} AS f WHERE {which} GROUP BY 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11"""
_RARE_TERMS = """is_larger_leg, usd_value IS NULL,
    CASE WHEN fixing_date < %(eve)s THEN %(eve)s ELSE fixing_date END,
    CASE WHEN freed_on > %(eve)s THEN freed_on END,
    CASE WHEN belongs_to < %(eve)s THEN %(eve)s ELSE belongs_to END"""
# Postgres expects countless groups from columns that are mostly null, and would sort all fills.
_IS_PLAIN = "(is_larger_leg, usd_value, fixing_date, freed_on, belongs_to) IS NULL"
_NO_RARE_TERMS = "NULL::boolean, true, NULL::date, NULL::date, NULL::date"


def summed(moment: PastMoment, pool: PoolVersion | None = None) -> list[FillRecord]:
    """The valid fills that bear on that date, with those that the rules treat alike added up into one.

    Without a pool they are of all users, each apart.
    """
    unchanged, completed = _known(pool, _WAS_VALID, "(expires_on IS NULL OR expires_on >= %(day)s)")
    parts = [(unchanged, "true", _RARE_TERMS)]
    if pool is None or "expiry" not in pool.settings:
        parts = [(unchanged, _IS_PLAIN, _NO_RARE_TERMS), (unchanged, f"NOT ({_IS_PLAIN})", _RARE_TERMS)]
    sums = (
        _SUMS.format(user="0::bigint" if pool else "user_id", fills=fills, which=which, rare_terms=terms)
        for fills, which, terms in [*parts, (completed, "true", _RARE_TERMS)]
    )
    with connection.cursor() as cursor:
        cursor.execute(" UNION ALL ".join(sums), _values(moment, pool))
        return [
            FillRecord(
                user_id, "", traded, "", buy_ccy, bought, sell_ccy, sold, settles, expires, freed_on,
                "", "", False, True, usd_value=usd_value, belongs_to=belongs_to, fixing_date=fixes,
                points=points, is_larger_leg=is_larger_leg,
            )
            for (
                user_id, buy_ccy, sell_ccy, expires, traded, settles, is_larger_leg, _, fixes, freed_on,
                belongs_to, bought, sold, usd_value, points,
            ) in cursor.fetchall()
        ]  # fmt: skip


def counts_of_the_day(moment: PastMoment, opened: int) -> dict[int, int]:
    """For each user, the fills that were booked after the event `opened` and were still valid."""
    counting = f"{_on_the_day('booked_seq')} AND {_WAS_VALID}"
    with connection.cursor() as cursor:
        query = f"SELECT user_id, count(*) FROM positions_fill f WHERE {counting} GROUP BY 1"
        cursor.execute(query, _values(moment, None) | {"opened": opened})
        return dict(cursor.fetchall())


class DayFill(NamedTuple):
    is_new: bool
    is_valid: bool
    user: str
    exec_id: str
    venue_name: str
    order_id: str
    trade_date: date
    buy_ccy: str
    buy_amt: Decimal
    sell_ccy: str
    sell_amt: Decimal
    settle_date: date
    fixing_date: date | None
    internal: bool
    corrects: str


def of_the_day(moment: PastMoment, opened: int, pool: PoolVersion) -> Iterator[DayFill]:
    """Those that were booked or made invalid after the event `opened`."""
    changed = f"({_on_the_day('booked_seq')} OR {_on_the_day('voided_seq')}) AND NOT is_repeat"
    query = f"""
        SELECT {_on_the_day("booked_seq")}, {_WAS_VALID}, p.name, {", ".join(DayFill._fields[3:])}
        FROM ({" UNION ALL ".join(_known(pool, changed))}) AS f
            JOIN positions_pool p ON p.id = f.user_id ORDER BY f.id"""
    with connection.chunked_cursor() as cursor:
        cursor.execute(query, _values(moment, pool) | {"opened": opened})
        while rows := cursor.fetchmany(_ROWS_PER_FETCH):
            for fill in map(DayFill._make, rows):
                yield fill._replace(
                    exec_id=id_before_undo(fill.exec_id), corrects=id_before_undo(fill.corrects)
                )


def _values(moment: PastMoment, pool: PoolVersion | None) -> dict[str, Any]:
    return {
        "seq": moment.seq,
        "day": moment.day,
        "eve": moment.day - timedelta(1),
        "pool": pool and pool.pool_id,
    }
