"""Staged rows that share an id: with each other, with a stored fill, or with the cancel that undoes them.

A row keeps the file's own id wherever it can, and gets a suffix only where that id is taken. The suffix
depends on what is stored and on the row's terms, so that an overlapping export finds the same fills.
"""

from typing import Any

from django.db import connection

from common.errors import Refused
from common.tables import Faults
from common.tables.faults import MAX_FAULTS
from imports.staging.staging_table import AMENDS, FILLS, IDENTITY

_LEGS = ("buy_ccy", "buy_amt", "sell_ccy", "sell_amt")
_SHARING = f"staged_fill s JOIN shared_id i USING (user_id, exec_id) WHERE NOT {AMENDS}"
_REPEATING = f"{_SHARING} AND i.repeats"


def _legs(table: str) -> str:
    return f"({', '.join(f'{table}.{name}' for name in _LEGS)})"


def _pair(table: str) -> str:
    codes = f'{table}.buy_ccy COLLATE "C", {table}.sell_ccy COLLATE "C"'
    return f"""(least({codes}) || '/' || greatest({codes})) COLLATE "default" """


def _suffixed(suffix: str) -> str:
    return f"CASE WHEN length(r.exec_id) > 60 THEN md5(r.exec_id) ELSE r.exec_id END || {suffix}"


def _is_stored(exec_id: str) -> str:
    identity = f"(r.user_id, {exec_id}, r.trade_date, r.venue_name)"
    return f"EXISTS (SELECT FROM {FILLS} WHERE ({IDENTITY}) = {identity})"


def _renaming(rows: str, suffix: str, condition: str) -> str:
    return f"""UPDATE staged_fill SET exec_id = {_suffixed(suffix)}
               FROM ({rows}) r WHERE staged_fill.ctid = r.place AND {condition}"""


_ROW = f"s.ctid AS place, {IDENTITY}"
_WITH_STORED = _SHARING.replace("WHERE", f"LEFT JOIN {FILLS} f USING ({IDENTITY}) WHERE")
_BY_PAIR = _renaming(
    f"""SELECT {_ROW}, {_pair("s")} AS pair,
            CASE WHEN f.id IS NULL THEN first_value({_pair("s")}) OVER ids ELSE {_pair("f")} END AS keeper,
            min({_pair("s")}) OVER ids <> max({_pair("s")}) OVER ids AS several
        FROM {_WITH_STORED} AND (i.repeats OR {_pair("s")} <> {_pair("f")})
        WINDOW ids AS (PARTITION BY {IDENTITY} ORDER BY line
                       ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)""",
    "':' || r.pair",
    f"""r.pair <> r.keeper AND (%(per_pair)s OR r.several OR {_is_stored(_suffixed("':' || r.pair"))})""",
)
_BY_COUNT = _renaming(
    f"SELECT {_ROW}, row_number() OVER (PARTITION BY {IDENTITY} ORDER BY line) AS n FROM {_REPEATING}",
    "'#' || r.n",
    "r.n > 1",
)
_TERMS = "concat_ws('|', s.moment, s.buy_ccy, s.buy_amt, s.sell_amt)"
_PART = "'#' || left(md5(r.terms), 12) || '-' || r.n"
_BY_TERMS = _renaming(
    f"""SELECT {_ROW}, {_TERMS} AS terms,
            row_number() OVER (PARTITION BY {IDENTITY}, {_TERMS} ORDER BY line) AS n,
            row_number() OVER (PARTITION BY {IDENTITY}
                               ORDER BY {_legs("s")} = {_legs("f")} DESC, {_TERMS}, line) AS rank
        FROM {_WITH_STORED}""",
    _PART,
    f"(r.rank > 1 OR {_is_stored(_suffixed(_PART))})",
)
_BY_VALUE_DATE = _renaming(
    f"""SELECT {_ROW}, stated_settle_date AS settles,
            count(*) OVER ids = 2 AND min(buy_ccy) OVER ids <> max(buy_ccy) OVER ids
                AND stated_settle_date > min(stated_settle_date) OVER ids AS is_far
        FROM {_REPEATING} WINDOW ids AS (PARTITION BY {IDENTITY})""",
    "':' || to_char(r.settles, 'YYYYMMDD')",
    "r.is_far",
)
_REPEATS = f"""
    SELECT min(line), max(line), exec_id, count(DISTINCT (moment, order_id)) > 1, sum(count(*) - 1) OVER ()
    FROM {_REPEATING} AND validity GROUP BY {IDENTITY}, {", ".join(_LEGS)} HAVING count(*) > 1
    ORDER BY 4 DESC, 1 LIMIT {MAX_FAULTS + 1}"""
_AS_FORMERLY = f"""
    UPDATE staged_fill s SET exec_id = f.exec_id, trade_date = f.trade_date FROM {FILLS} f
    WHERE (s.former_id IS NOT NULL OR s.former_date IS NOT NULL) AND NOT s.is_bust
        AND (f.user_id, f.venue_name) = (s.user_id, s.venue_name)
        AND f.exec_id = coalesce(s.former_id, s.exec_id)
        AND f.trade_date = coalesce(s.former_date, s.trade_date)
        AND (f.buy_ccy, f.sell_ccy) = (s.buy_ccy, s.sell_ccy)
        AND (f.buy_amt = s.buy_amt OR f.sell_amt = s.sell_amt)"""
_CANCELLED = f"""
    SELECT c.line, s.line, s.exec_id FROM staged_fill c LEFT JOIN staged_fill s
        ON (s.user_id, s.venue_name) = (c.user_id, c.venue_name) AND {_legs("s")} = {_legs("c")}
            AND NOT s.is_bust AND (s.exec_id = c.exec_id OR (s.trade_date, coalesce(s.moment, ''), s.line)
                < (c.trade_date, coalesce(c.moment, ''), c.line))
    WHERE c.is_bust AND c.buy_ccy IS NOT NULL
    ORDER BY c.line, s.exec_id = c.exec_id DESC, s.trade_date DESC, s.moment DESC, s.line DESC"""


def adopt_former() -> None:
    """A fill that was booked under another reading of its time or id keeps that identity."""
    _run(_AS_FORMERLY)


def disambiguate(meaning: str) -> list[str]:
    """Give each row that is a fill of its own an id of its own. The notes are empty if none needed one."""
    if meaning == "made":
        steps = [(_BY_COUNT, "equal to an earlier one are taken for further fills")]
    else:
        steps = [(_BY_PAIR, "share an id with a fill in another pair, and are taken for fills of their own")]
        if meaning == "partial":
            steps.append((_BY_TERMS, "share an id with another, and are taken for partial fills"))
        else:
            steps.append(
                (_BY_VALUE_DATE, "reverse a row with their id on a later date, and are taken for far legs")
            )
    values = {"per_pair": meaning in ("pairs", "partial")}
    return [f"{count:,} row(s) {said}." for step, said in steps if (count := _run(step, values))]


def check_repeats(meaning: str, faults: Faults) -> list[str]:
    """Rows with one id and the same legs are one fill, unless something else tells them apart."""
    with connection.cursor() as cursor:
        cursor.execute(_REPEATS)
        found = cursor.fetchall()
    for first, last, exec_id, differ, _ in found:
        if differ and meaning != "repeat":
            cause = f"{exec_id!r} is also in line {first}, with the same amounts but another time or order"
            mend = "give --shared-ids partial to book both, or --shared-ids repeat to book one"
            faults.add(last, Refused(f"{cause}; {mend}", "exec_id"))
    return [
        f"{count:,} row(s) repeat another, as line {last} does line {first}, "
        "and are taken for the same fill. If they are partial fills, give --shared-ids partial."
        for first, last, _, _, count in found[:1]
    ]


def match_cancels(faults: Faults) -> None:
    """Turn each cancel that names no fill into the bust of the latest one before it with its terms."""
    matched: dict[int, str | None] = {}
    taken = set()
    with connection.chunked_cursor() as cursor:
        cursor.execute(_CANCELLED)
        for cancel, line, exec_id in cursor:
            if matched.setdefault(cancel, None) is None and line is not None and line not in taken:
                matched[cancel] = exec_id
                taken.add(line)
    lost = [line for line, exec_id in matched.items() if exec_id is None]
    for line in lost:
        mend = "add that row, or name its id in a column Orig Trade ID"
        faults.add(line, Refused(f"this cancels a fill, but no earlier row has its terms; {mend}"))
    _run("DELETE FROM staged_fill WHERE line = ANY(%(lines)s)", {"lines": lost})
    _run(
        """UPDATE staged_fill s SET exec_id = m.exec_id
           FROM unnest(%(lines)s::int[], %(ids)s::text[]) m (line, exec_id) WHERE s.line = m.line""",
        {"lines": list(matched), "ids": list(matched.values())},
    )


def _run(statement: str, values: dict[str, Any] | None = None) -> int:
    with connection.cursor() as cursor:
        cursor.execute(statement, values)
        return int(cursor.rowcount)
