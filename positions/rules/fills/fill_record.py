"""A fill as it is stored."""

from datetime import date, datetime
from decimal import Decimal

import msgspec


class FillRecord(msgspec.Struct, gc=False, eq=False, omit_defaults=True):
    """A row of the fill table. One that is not stored yet has no `id`."""

    user_id: int
    exec_id: str
    trade_date: date
    venue_name: str
    buy_ccy: str
    buy_amt: Decimal
    sell_ccy: str
    sell_amt: Decimal
    settle_date: date
    expires_at_settlement: bool
    freed_on: date | None
    order_id: str
    corrects: str
    internal: bool
    validity: bool
    credential_id: int | None = None
    seq_num: int | None = None
    comp_id: str = ""
    taker: bool | None = None
    client_id: str = ""
    usd_value: Decimal | None = None
    states_date: bool | None = None
    belongs_to: date | None = None
    id: int | None = None
    booked_seq: int | None = None
    # Which of the changes that are stored together booked it, and made it invalid; counted from 1.
    booked_by: int | None = None
    voided_by: int | None = None
    # It was given spot although its order, which could not be seen, may have a date of its own.
    is_guessed: bool = False
    venue_order_id: str = ""
    transact_time: datetime | None = None
    capture_id: str = ""
    is_repeat: bool = False
    fixing_date: date | None = None
    priced_at: datetime | None = None
    points: Decimal | None = None
    near_id: str = ""
    far_id: str = ""
    is_larger_leg: bool | None = None
    voided_seq: int | None = None
    of_import: int | None = None

    def imports(self, *, with_voiding: bool) -> list[int]:
        """Those that booked it and made it invalid. An import's rows hold minus its number."""
        numbers = (self.of_import or -(self.booked_seq or 0), -(self.voided_seq or 0) * with_voiding)
        return [number for number in numbers if number > 0]

    @property
    def is_adjustment(self) -> bool:
        return not (self.buy_amt and self.sell_amt)

    @property
    def is_of_whole_swap(self) -> bool:
        """Whether both legs were booked from one report. The near one then frees both of the order's."""
        return self.is_larger_leg is not None

    @property
    def follows_near_leg(self) -> bool:
        return bool(self.near_id) and self.is_of_whole_swap

    @property
    def key(self) -> tuple[int, str, str, str, bool]:
        """Fills that share it add to the same order, in the same way."""
        if self.follows_near_leg:
            return self.user_id, self.order_id, self.sell_ccy, self.buy_ccy, True
        return self.user_id, self.order_id, self.buy_ccy, self.sell_ccy, self.is_of_whole_swap

    @property
    def day(self) -> date:
        """The last business date whose gain and volume it is part of."""
        return self.belongs_to or (max(self.trade_date, self.freed_on) if self.freed_on else self.trade_date)


# What one report does: the fills as they were at that moment, with 1 if one now counts or -1 if no longer.
Step = list[tuple[FillRecord, int]]
