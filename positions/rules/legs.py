"""From symbol, side, quantity and price to what is bought and what is sold."""

from decimal import Decimal

from common.amounts import EXACT, rounded

# The currency and amount bought, and then those sold. Not a NamedTuple, which is slow to make.
Legs = tuple[str, Decimal, str, Decimal]
# What one trade buys, and what it sells.
Amounts = tuple[Decimal, Decimal]


def other_amount(quantity: Decimal, price: Decimal, *, dealt_in_base: bool, decimals: int) -> Decimal:
    """The leg that is not dealt, rounded to its currency's decimals."""
    return rounded(
        EXACT.multiply(quantity, price) if dealt_in_base else EXACT.divide(quantity, price), decimals
    )


def arrange(side: str, dealt: str, quantity: Decimal, other: str, amount: Decimal) -> Legs:
    """`side`, "buy" or "sell", refers to the dealt currency."""
    return (dealt, quantity, other, amount) if side == "buy" else (other, amount, dealt, quantity)


def is_far_larger(near: Amounts, far: Amounts) -> bool:
    """Of a swap's legs. The product of a leg's two amounts needs no rate, and so never changes."""
    return EXACT.multiply(*far) > EXACT.multiply(*near)


def larger_leg(near: Amounts, far: Amounts) -> Amounts:
    """In the order of the near leg's currencies."""
    return far[::-1] if is_far_larger(near, far) else near
