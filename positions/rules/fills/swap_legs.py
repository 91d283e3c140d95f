"""A swap is reported as one fill, and stored as two: its near leg under its id, and its far leg."""

import hashlib
from datetime import date

from msgspec.structs import replace

from common.shapes import AmountOrZero
from positions.rules.fills.fill_record import FillRecord
from positions.rules.fills.fill_terms import NewFill
from positions.rules.legs import is_far_larger

_LONGEST_KEPT_ID = 60


def far_id(near_id: str, settles: date) -> str:
    """As an import names the second of two rows with one id, so that both ways find the same fills."""
    if len(near_id) > _LONGEST_KEPT_ID:
        near_id = hashlib.md5(near_id.encode(), usedforsecurity=False).hexdigest()
    return f"{near_id}:{settles:%Y%m%d}"


def apart(swap: NewFill) -> tuple[NewFill, NewFill]:
    """Each leg as a report of its own."""
    far = swap.far
    assert far is not None
    return replace(swap, far=None), replace(
        swap,
        exec_id=far_id(swap.exec_id, far.settle_date),
        buy_ccy=swap.sell_ccy,
        buy_amt=AmountOrZero(far.buy_amt),
        sell_ccy=swap.buy_ccy,
        sell_amt=AmountOrZero(far.sell_amt),
        settle_date=far.settle_date,
        fixing_date=far.fixing_date,
        far=None,
        corrects=None,
    )


def join(near: FillRecord, far: FillRecord) -> None:
    """Of two new legs."""
    far.exec_id = near.far_id = far_id(near.exec_id, far.settle_date)
    far.near_id = near.exec_id
    far.is_larger_leg = is_far_larger((near.buy_amt, near.sell_amt), (far.buy_amt, far.sell_amt))
    near.is_larger_leg = not far.is_larger_leg


def follow(near: FillRecord, far: FillRecord) -> None:
    """The far leg is of the same order and the same day."""
    far.order_id, far.priced_at = near.order_id, near.priced_at
    far.freed_on, far.belongs_to = near.freed_on, near.belongs_to
