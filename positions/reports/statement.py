"""A pool's statement of one business date. It is of the close, so it reads the same whenever it is made."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from decimal import Decimal

from common.amounts import EXACT, ZERO, rounded
from common.documents import Cell, Document, Section, figure, text
from positions.history import closes, closing, known_fills, moments
from positions.history.closes import Close
from positions.history.known_fills import DayFill
from positions.history.moments import PastMoment
from positions.models import DayEnd, Pool, PoolVersion
from positions.pools import versions
from positions.reports import limit_figures
from positions.rules.limits import BY_SETTING, Usage, label_of

Rows = Iterator[list[Cell]]


def statement(pool: Pool, day: date, scope: str = "") -> Document:
    close = closes.find(pool, day, scope)
    moment = moments.of_close(DayEnd.objects.get(date=day))
    version = versions.after(moment.seq).get(pool_id=pool.pk)
    facts: list[tuple[str, Cell]] = [
        ("Pool", pool.name),
        ("Business date", day),
        ("Closed at, UTC", moment.at),
        ("Mode", label_of(close.mode)),
        ("Gain of the day, USD", close.daily_gain and Decimal(close.daily_gain)),
        *((f"{name.capitalize()}, USD", Decimal(value)) for name, value in close.measures.items()),
        ("Orders", close.counts.orders),
        ("Rejections", close.counts.rejections),
        ("Fills", close.counts.fills),
        ("Live orders", close.live_orders),
    ]
    notes = ["As it stood just before the roll. A later bust or import is in the statement of its own day."]
    if factors := versions.definition(version).volatility:
        weighted = ", ".join(f"{code} by {Decimal(factor):f}" for code, factor in factors.items())
        notes.append(f"The measures are weighted for volatility: {weighted}.")
    fills = known_fills.of_the_day(moment, closing.opening_seq(day), version)
    sections = [
        Section(
            "Position",
            "The fills that count, and the unfilled part of live orders.",
            [
                text("Currency", 10),
                *map(
                    figure,
                    ("Bought", "Sold", "Open to buy", "Open to sell", "Net", "USD per unit", "Net in USD"),
                ),
            ],
            _position(close, moment),
        ),
        Section(
            "Limits",
            "Those in force at the close. The peak is the highest use that was seen during the day.",
            [
                *(text("Limit", 28), text("Unit", 8), figure("Limit set"), figure("Value at the close", 21)),
                *(figure("Used", 10), figure("Peak", 10), text("Peak at, UTC", 19), text("Remark", 44)),
            ],
            _limits(close),
        ),
        Section(
            "Settlement",
            "What the fills receive and pay, from this date on. An NDF's notional is never paid.",
            [
                text("Settles", 12),
                text("Currency", 10),
                *map(figure, ("Receives", "Pays", "Net")),
                text("Remark", 30),
            ],
            _settlement(moment, version),
        ),
        Section(
            "Fills",
            "Those that were booked, busted or corrected on this business date.",
            [
                *(
                    text("User", 16),
                    text("Exec id"),
                    text("Venue", 12),
                    text("Order", 16),
                    text("Traded", 11),
                ),
                *(
                    figure("Bought"),
                    text("Currency", 9),
                    figure("Sold"),
                    text("Currency", 9),
                    text("Settles", 11),
                    text("Remark", 30),
                ),
            ],
            map(_fill, fills),
        ),
    ]
    return Document(f"Statement of {pool.name} for {day}", facts, notes, sections)


def _position(close: Close, moment: PastMoment) -> Rows:
    for code, row in close.currencies.items():
        amounts, rate = (
            map(Decimal, (row.bought, row.sold, row.buying, row.selling, row.net)),
            moment.rates[code],
        )
        yield [code, *amounts, rate, rounded(EXACT.multiply(Decimal(row.net), rate), 2)]


def _limits(close: Close) -> Rows:
    used = {(one.code, one.subject): one for one in close.usage}
    peaks = {(one.code, one.subject): one for one in close.peaks}
    figures = limit_figures.of(close.limits)
    # Daily settlement is one figure, and is used on each date.
    dated = {code for code, subject in used if subject and (code, subject) not in figures}
    keys = [key for key in figures if key[0] not in dated] + [key for key in used if key not in figures]
    for code, subject in keys:
        use, peak = used.get((code, subject)), peaks.get((code, subject))
        unit, limit = figures.get((code, subject)) or figures[code, ""]
        value = None if use is None else int(use.value) if isinstance(limit, int) else Decimal(use.value)
        seen: list[Cell] = [peak.percent, peak.at] if peak and peak.percent else [None, None]
        yield [
            label_of(code, subject),
            unit,
            limit,
            value,
            use.percent if use else None,
            *seen,
            _remark(close, code, subject, use),
        ]


def _remark(close: Close, code: str, subject: str, use: Usage | None) -> str:
    ends = [
        one.until
        for one in close.temporary
        if BY_SETTING[one.limit].code == code and one.subject in ("", subject)
    ]
    parts = (
        use and use.is_over and "Over the limit.",
        use and use.peak_date and f"The value is that of {use.peak_date}.",
        ends and f"Temporary, until {ends[0]:%Y-%m-%d %H:%M} UTC.",
    )
    return " ".join(part for part in parts if isinstance(part, str))


def _settlement(moment: PastMoment, pool: PoolVersion) -> Rows:
    due: dict[tuple[date, str, str], list[Decimal]] = defaultdict(lambda: [ZERO, ZERO])
    for fill in known_fills.summed(moment, pool):
        if (fill.fixing_date or fill.settle_date) >= moment.day:
            remark = f"NDF, fixing on {fill.fixing_date}" if fill.fixing_date else ""
            for side, (code, amount) in enumerate(
                ((fill.buy_ccy, fill.buy_amt), (fill.sell_ccy, fill.sell_amt))
            ):
                if amount:
                    both = due[fill.settle_date, remark, code]
                    both[side] = EXACT.add(both[side], amount)
    for (day, remark, code), (receives, pays) in sorted(due.items()):
        yield [day, code, receives, pays, EXACT.subtract(receives, pays), remark]


def _fill(fill: DayFill) -> list[Cell]:
    parts = (
        fill.internal and "Adjustment.",
        fill.corrects and f"Corrects {fill.corrects}.",
        fill.fixing_date and f"NDF, fixing on {fill.fixing_date}.",
        not fill.is_new and "Booked earlier.",
        not fill.is_valid and "Busted or corrected: it does not count.",
    )
    legs: list[Cell] = [fill.buy_amt, fill.buy_ccy, fill.sell_amt, fill.sell_ccy]
    remark = " ".join(part for part in parts if part and isinstance(part, str))
    return [
        fill.user,
        fill.exec_id,
        fill.venue_name,
        fill.order_id,
        fill.trade_date,
        *legs,
        fill.settle_date,
        remark,
    ]
