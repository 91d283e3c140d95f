"""Reading and writing any number of fills, each in one statement."""

from collections.abc import Collection, Iterable
from datetime import date, datetime
from typing import Any

import msgspec
from msgspec.structs import asdict, fields

from common.postgres.statements import Call, Prepared, Sql, run
from positions.models import Confirmation, Import
from positions.rules.fills import same_fill, swap_legs
from positions.rules.fills.fill_book import Bust, FillBook, Report
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.same_fill import NEAR_DAYS

_TYPES = {
    "user_id": "bigint", "exec_id": "text", "trade_date": "date", "venue_name": "text",
    "buy_ccy": "text", "buy_amt": "numeric", "sell_ccy": "text", "sell_amt": "numeric",
    "settle_date": "date", "expires_at_settlement": "boolean", "freed_on": "date",
    "order_id": "text", "corrects": "text", "internal": "boolean", "validity": "boolean",
    "credential_id": "bigint", "seq_num": "bigint", "comp_id": "text", "taker": "boolean",
    "client_id": "text", "usd_value": "numeric", "states_date": "boolean", "belongs_to": "date",
    "venue_order_id": "text", "transact_time": "timestamptz", "capture_id": "text", "is_repeat": "boolean",
    "fixing_date": "date", "priced_at": "timestamptz", "points": "numeric",
    "near_id": "text", "far_id": "text", "is_larger_leg": "boolean",
}  # fmt: skip
_COLUMNS = ", ".join(_TYPES)
# A FillRecord is sent without the fields that have their default.
_UNSAID = {field.name: field.default for field in fields(FillRecord) if field.default in ("", False)}
_GIVEN = ", ".join(f"coalesce({name}, {_UNSAID[name]!r})" if name in _UNSAID else name for name in _TYPES)
_READ = f"{_COLUMNS}, id, booked_seq, voided_seq, of_import"

# The fills of its order that a report may repeat under another id.
_OF_VENUE_ORDERS = f"""
    SELECT fill.* FROM unnest($4, $5, $6, $7) AS w (user_id, venue_order_id, least_id, day), LATERAL (
        SELECT {_READ} FROM positions_fill
        WHERE venue_order_id = w.venue_order_id AND venue_order_id <> '' AND capture_id >= least_id
        AND user_id + 0 = w.user_id AND trade_date BETWEEN day - {NEAR_DAYS} AND day + {NEAR_DAYS}
        OFFSET 0) AS fill"""

_NEAR = f"""
    SELECT fill.* FROM unnest($1, $2, $3) AS w (user_id, exec_id, day), LATERAL (
        SELECT {_READ} FROM positions_fill
        WHERE user_id = w.user_id AND exec_id = w.exec_id
        AND trade_date BETWEEN day - {NEAR_DAYS} AND day + {NEAR_DAYS} OFFSET 0) AS fill"""
_READ_TYPES = "bigint[], text[], date[], bigint[], text[], text[], date[]"
_AS_JSON = "SELECT coalesce(json_agg(fill), '[]')::text FROM ({}) AS fill".format

# Postgres sets up every part of a statement each time, also one that has no rows.
_READ_NEAR = Prepared("read_fills", _READ_TYPES, _AS_JSON(_NEAR))
_READ_WITH_VENUE_ORDERS = Prepared(
    "read_fills_of_orders", _READ_TYPES, _AS_JSON(f"{_NEAR} UNION ALL {_OF_VENUE_ORDERS}")
)

# Without a date, every fill of that exec_id is wanted. If it is invalid, so is all its family.
_READ_FAMILIES = Prepared(
    "read_families",
    _READ_TYPES,
    f"""WITH RECURSIVE
        wanted AS (SELECT * FROM unnest($1, $2, $3) AS wanted (user_id, exec_id, day)),
        family (user_id, exec_id) AS (
            SELECT user_id, exec_id FROM wanted w WHERE day IS NULL AND (
                SELECT bool_or(NOT validity) FROM positions_fill
                WHERE user_id = w.user_id AND exec_id = w.exec_id)
            UNION
            SELECT m.user_id, relative FROM family m, LATERAL (
                SELECT exec_id::text FROM positions_fill
                WHERE user_id = m.user_id AND corrects = m.exec_id AND corrects <> ''
                UNION ALL
                SELECT nullif(corrects, '') FROM positions_fill
                WHERE user_id = m.user_id AND exec_id = m.exec_id
            ) AS relatives (relative) WHERE relative IS NOT NULL),
        spans AS (
            SELECT user_id, exec_id, coalesce(day - {NEAR_DAYS}, '-infinity') AS first,
                   coalesce(day + {NEAR_DAYS}, 'infinity') AS last
            FROM (SELECT * FROM wanted UNION ALL SELECT user_id, exec_id, NULL FROM family) AS every)
        SELECT coalesce(json_agg(fill), '[]')::text FROM (SELECT fill.* FROM spans s, LATERAL (
            SELECT {_READ} FROM positions_fill
            WHERE user_id = s.user_id AND exec_id = s.exec_id AND trade_date BETWEEN first AND last
            OFFSET 0) AS fill
        UNION ALL {_OF_VENUE_ORDERS}) AS fill""",
)

# $1 holds the number of each change's event.
_ADDING = f"""
    added AS (
        INSERT INTO positions_fill ({_COLUMNS}, booked_seq, voided_seq)
        SELECT {_GIVEN}, $1[booked_by], $1[voided_by] FROM json_to_recordset($2) AS given (
            {", ".join(f"{name} {kind}" for name, kind in _TYPES.items())},
            booked_by int, voided_by int)),
    logged AS (
        INSERT INTO common_event (seq, at, actor, kind, pool, summary, reason, data, part_of)
        SELECT $1[change], $7, actor, kind, pool, summary, reason, data, $1[part_of]
        FROM json_to_recordset($4) AS given (
            change int, actor text, kind text, pool text, summary text, reason text, data jsonb,
            part_of int)),
    posted AS (
        INSERT INTO positions_storedposting (tree, seq, after, events, content)
        SELECT tree, $1[cardinality($1)], after, $1, content
        FROM json_to_recordset($5) AS given (tree bigint, after bigint, content json))"""
_AMENDING = """
    amended AS (
        UPDATE positions_fill fill SET
            validity = given.validity, voided_seq = coalesce(fill.voided_seq, $1[given.voided_by]),
            order_id = given.order_id, settle_date = given.settle_date, states_date = given.states_date,
            freed_on = given.freed_on, belongs_to = given.belongs_to, fixing_date = given.fixing_date,
            points = given.points, near_id = given.near_id, far_id = given.far_id
        FROM json_to_recordset($3) AS given (
            id bigint, validity boolean, voided_by int, order_id text, settle_date date,
            states_date boolean, freed_on date, belongs_to date,
            fixing_date date, points numeric, near_id text, far_id text,
            was_valid boolean, had_order_id text, had_date date, had_fixing date, had_leg text)
        WHERE fill.id = given.id
            AND (fill.validity, fill.order_id, fill.settle_date, fill.near_id || fill.far_id)
                = (given.was_valid, given.had_order_id, given.had_date, given.had_leg)
            AND fill.fixing_date IS NOT DISTINCT FROM given.had_fixing RETURNING 1),
    completed AS (
        INSERT INTO positions_completion (
            fill_id, seq, order_id, settle_date, freed_on, fixing_date, belongs_to, points)
        SELECT id, $1[change], order_id, settle_date, freed_on, fixing_date, belongs_to, points
        FROM json_to_recordset($6) AS given (
            id bigint, change int, order_id text, settle_date date, freed_on date,
            fixing_date date, belongs_to date, points numeric))"""
_WRITE_TYPES = "bigint[], json, json, json, json, json, timestamptz"
# Each returns those numbers, and how many fills were still as read.
_ADD = Prepared("add_fills", _WRITE_TYPES, f"WITH {_ADDING} SELECT json_build_array($1, 0)")
_ADD_AND_AMEND = Prepared(
    "write_fills",
    _WRITE_TYPES,
    f"WITH {_ADDING}, {_AMENDING} SELECT json_build_array($1, (SELECT count(*) FROM amended))",
)

_decode = msgspec.json.Decoder(list[FillRecord]).decode
_encode = msgspec.json.Encoder(decimal_format="number").encode


def reading(reports: Iterable[tuple[int, Report]]) -> Call:
    """The stored fills that these reports, each with its user, bear on."""
    wanted: set[tuple[int, str, date | None]] = set()
    orders: set[tuple[int, str, str, date]] = set()

    def want(user_id: int, exec_id: str, day: date | None, report: Report) -> None:
        wanted.add((user_id, exec_id, day))
        if second := same_fill.second_id(exec_id, report):
            wanted.add((user_id, second, day))

    for user_id, report in reports:
        if isinstance(report, Bust):
            want(user_id, report.exec_id, None, report)
        else:
            want(user_id, report.exec_id, report.trade_date, report)
            if report.corrects:
                want(user_id, report.corrects, None, report)
            if report.far:
                wanted.add(
                    (user_id, swap_legs.far_id(report.exec_id, report.far.settle_date), report.trade_date)
                )
            if report.venue_order_id:
                # An execution report can repeat only a trade capture report.
                orders.add(
                    (user_id, report.venue_order_id, "" if report.capture_id else "a", report.trade_date)
                )
    near = _READ_WITH_VENUE_ORDERS if orders else _READ_NEAR
    statement = near if all(day for _, _, day in wanted) else _READ_FAMILIES
    return Call(statement, [*_columns(wanted, 3), *_columns(orders, 4)])


def _columns(rows: Iterable[tuple[Any, ...]], width: int) -> list[list[Any]]:
    return [list(column) for column in zip(*rows, strict=True)] or [[]] * width


def entries(result: bytes) -> list[FillRecord]:
    return list({entry.id: entry for entry in _decode(result)}.values())


def with_families(stored: list[FillRecord]) -> list[FillRecord]:
    """A report must reach a swap's other leg, and one that completes a corrected fill, the correction."""
    found = {entry.id: entry for entry in stored}
    wanted = {
        (one.user_id, one.exec_id)
        for one in stored
        if not (one.validity or one.is_repeat or (one.order_id and one.states_date and one.fixing_date))
    }
    asked: set[tuple[int, str]] = set()
    while wanted := (wanted | _missing_legs(found.values())) - asked:
        (more,) = run(
            Call(_READ_FAMILIES, [*_columns([(*one, None) for one in wanted], 3), *_columns([], 4)])
        )
        found, asked = {entry.id: entry for entry in entries(more)} | found, asked | wanted
    return list(found.values())


def _missing_legs(fills: Collection[FillRecord]) -> set[tuple[int, str]]:
    named = {(one.user_id, name, one.trade_date) for one in fills if (name := one.near_id or one.far_id)}
    missing = named and named - {(one.user_id, one.exec_id, one.trade_date) for one in fills}
    return {(user_id, exec_id) for user_id, exec_id, _ in missing}


def amended(book: FillBook) -> list[dict[str, Any]]:
    """The stored fills that change, each with what it was when it was read."""
    first = {one.now: one.was for one in reversed(book.completions)}
    return [
        asdict(entry)
        | {
            "was_valid": entry.validity or entry.voided_by is not None,
            "had_order_id": first.get(entry, entry).order_id,
            "had_date": first.get(entry, entry).settle_date,
            "had_fixing": first.get(entry, entry).fixing_date,
            "had_leg": first.get(entry, entry).near_id + first.get(entry, entry).far_id,
        }
        for entry in dict.fromkeys([*book.voided, *first])
        if entry.id is not None
    ]


def store_confirmations(book: FillBook, digest: str = "") -> None:
    """`digest` is that of the file that reports. Imported again, a file confirms nothing of its own."""
    numbers = {number for number, _ in book.confirmed}
    others = (
        Import.objects.filter(pk__in=numbers).exclude(digest__in=["", digest]).values_list("pk", flat=True)
    )
    rows = [
        Confirmation(of_import=number, fill_id=fill_id, digest=digest)
        for number, fill_id in book.confirmed
        if number in others
    ]
    Confirmation.objects.bulk_create(rows, ignore_conflicts=True)


def writing(
    book: FillBook, numbers_sql: str, events: object = (), postings: object = (), at: datetime | None = None
) -> Call:
    """`written` takes the result."""
    completed = [
        asdict(was) | {"change": change} for was, _, change in book.completions if was.id is not None
    ]
    changed = amended(book)
    given = book.added, changed, events, postings, completed
    return Call(
        _ADD_AND_AMEND if changed or completed else _ADD, [Sql(numbers_sql), *map(_encode, given), at]
    )


written = msgspec.json.Decoder(tuple[list[int], int]).decode
