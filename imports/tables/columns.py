"""Which heading of a table of fills is which column."""

import re
from collections.abc import Iterable, Mapping, Sequence

from common.errors import Refused
from common.tables import Column
from common.tables.header import Headings, key
from common.tables.options import column_option, ignore_option
from imports.times import without_zone


def _column(
    name: str, aliases: str = "", fallbacks: str = "", last: str = "", required: bool = False
) -> Column:
    names = [tuple(filter(None, text.split(", "))) for text in (aliases, fallbacks, last)]
    return Column(name, names[0], names[1], required, names[2])


# A heading that is new to us goes among the last resorts, where it cannot displace one that was read before.
COLUMNS = [
    _column(
        "exec_id",
        "execution id",
        "fill id, trade id, deal id",
        "transaction id, txid, trade no, trade number, trade ref, deal no, deal number, deal, ticket, id",
        required=True,
    ),
    _column("user"),
    _column("credential_id"),
    _column("venue_name", fallbacks="venue"),
    _column("trade_date", fallbacks="date, deal date"),
    _column(
        "transact_time",
        "transaction time",
        last="execution time, exec time, fill time, trade time, date time, timestamp, executed at, time, "
        "created at, filled time, filled at, executed time",
    ),
    _column("zone", last="time zone, tz"),
    _column(
        "settle_date",
        "settlement date, value date, settl date",
        last="settle date target, value dt, val date, delivery date, maturity date, maturity, "
        "near date, near value date, near leg date, near leg value date, near settle date",
    ),
    _column("fixing_date", last="fix date, ndf fixing date, near fixing date, fixing"),
    _column(
        "far_settle_date",
        last="far date, far value date, far leg date, far leg value date, far settlement date",
    ),
    _column("far_fixing_date", last="far fix date, far leg fixing date"),
    _column("far_quantity", last="far qty, far amount, far leg qty, far leg quantity, far leg amount"),
    _column("far_price", last="far rate, far leg rate, far leg price"),
    *map(_column, ("far_buy_amt", "far_sell_amt")),
    _column("buy_ccy", "buy currency"),
    _column("buy_amt", "buy amount"),
    _column("sell_ccy", "sell currency"),
    _column("sell_amt", "sell amount"),
    _column("symbol", "", "pair, ccy pair, currency pair, instrument", "market"),
    _column("side", "", "buy/sell, b/s, direction", "action, near side, near leg side"),
    _column(
        "quantity",
        "qty, last qty",
        "amount",
        "size, volume, vol, units, lots, contracts, base amount, base qty, order amount, "
        "near amount, near qty, near quantity, near leg amount",
    ),
    _column(
        "filled",
        last="filled qty, filled quantity, filled amount, filled size, executed qty, executed quantity, "
        "executed amount, exec qty, fill qty, filled, executed, cum qty",
    ),
    _column(
        "price",
        "last px, fill price",
        "rate",
        "trade price, filled price, execution price, exec price, near rate, near price, near leg rate",
    ),
    _column(
        "average_price",
        last="average price, avg price, avg px, avg fill price, avg trading price, avg filled price",
    ),
    _column(
        "total",
        last="counter amount, contra amount, quote amount, quote qty, gross amount, subtotal, proceeds, "
        "trade money, cost, total, trading total, amount, net amount, notional, value, notional amount",
    ),
    _column("currency", "dealt currency, dealt ccy", "ccy", "notional currency, notional ccy"),
    _column("price_currency"),
    _column("unit", last="quantity unit, amount unit, size unit"),
    _column("multiplier", last="contract multiplier, contract size, lot size"),
    _column("fee", last="fees, commission, ib commission, comm, fee amount, trading fee"),
    _column(
        "fee_currency",
        last="fee ccy, fee coin, fee asset, fee unit, commission currency, commission asset, "
        "ib commission currency",
    ),
    _column("product"),
    _column("status"),
    _column("original_id", last="orig trade id, original trade id, orig exec id"),
    _column("order_id", fallbacks="cl ord id"),
    *map(_column, ("corrects", "internal", "validity", "expires_at_settlement", "expiry")),
    *map(_column, ("seq_num", "comp_id", "taker", "client_id")),
]

_LIKE_AN_ID = re.compile(
    r"(?!uid|.*(ord|acc|client|cust|user|member|login|portfolio|wallet|trader|party|con|sec|strat|book|seq))"
    r".*(id|ref|reference)|no"
)


def heading_key(heading: str) -> str:
    return key(without_zone(heading))


def headings(mapping: Mapping[str, str], others: Iterable[str] = ()) -> Headings:
    return Headings(COLUMNS, mapping, key=heading_key, others=others)


def without(header: list[str], ignored: Iterable[str]) -> list[str]:
    """The header, with the ignored headings blank."""
    keys = list(map(key, header))
    for heading in ignored:
        if key(heading) not in keys:
            raise Refused(f"the header has no {heading!r:.70}", "--ignore-column")
    gone = set(map(key, ignored))
    return ["" if found in gone else heading for heading, found in zip(header, keys, strict=True)]


def require_no_id(unused: Mapping[str, Sequence[str]]) -> None:
    """Or a file that was once imported under its own ids would be booked again under ours.

    `unused` has the first cells under each heading. One value in three rows is an account's, not a fill's.
    """
    for heading, cells in unused.items():
        if _LIKE_AN_ID.fullmatch(key(heading)) and (len(set(cells)) > 1 or 0 < len(cells) < 3):
            raise Refused(
                f"the header has no column exec_id, but {heading!r:.70} may be one; give "
                f"{column_option('exec_id', heading)} if each fill has its own, "
                f"or else {ignore_option(heading)}"
            )
