from typing import NamedTuple


class Conventions(NamedTuple):
    """How one venue states swaps and NDFs. The defaults are the standard's."""

    side_is_near: bool = False
    in_points: bool = False  # a swap's 44 and 31 are its far price less its near one
    far_price_tag: str = ""
    far_quantity_tag: str = ""
    # Which reports are booked where the venue reports single legs: "legs", or those of the "whole" swap.
    swap_reports: str | None = None
    maturity_is_fixing: bool = False
