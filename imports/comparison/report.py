"""A comparison as tables, for the terminal, the page and a file alike."""

from common.documents import Cell, Document, Section, figure, text
from imports.comparison.compare import Comparison
from positions.rules.fills.fill_record import FillRecord

_FILL = [
    *(text("User", 16), text("Exec id"), text("Venue", 12), text("Traded", 11)),
    *(figure("Bought"), text("Currency", 9), figure("Sold"), text("Currency", 9), text("Settles", 11)),
]


def document(found: Comparison) -> Document:
    def row(fill: FillRecord) -> list[Cell]:
        legs: list[Cell] = [fill.buy_amt, fill.buy_ccy, fill.sell_amt, fill.sell_ccy]
        return [
            found.users[fill.user_id],
            fill.exec_id,
            fill.venue_name,
            fill.trade_date,
            *legs,
            fill.settle_date,
        ]

    differing = ([*row(fill), one.differences] for one in found.differing if (fill := one.ours or one.theirs))
    sections = [
        Section("Only theirs", "In the file, and not booked.", _FILL, map(row, found.only_theirs)),
        Section(
            "Only ours",
            "Booked for the file's users and dates, and not in it.",
            _FILL,
            map(row, found.only_ours),
        ),
        Section(
            "Different", "As we have them, and what they say.", [*_FILL, text("They say", 50)], differing
        ),
        Section(
            "Effect on the position",
            "How our net position would move if they are right.",
            [
                text("User", 16),
                text("Currency", 9),
                figure("Today's position", 21),
                figure("With expired fills", 21),
            ],
            found.effects(),
        ),
    ]
    facts: list[tuple[str, Cell]] = [
        ("Trade dates", " to ".join(map(str, found.dates or ["none"]))),
        ("Users", len(found.users)),
        ("Agree", found.agreed),
        ("Only theirs", len(found.only_theirs)),
        ("Only ours", len(found.only_ours)),
        ("Different", len(found.differing)),
    ]
    return Document(f"Comparison with {found.name}", facts, found.notes, sections)
