"""Where things are in Redis. Keys are made of ids and dates, never of users' text.

rf:{TREE}:head                      status, generation, date, rates, opening rates, counters, lease, stops
rf:{TREE}:GENERATION:pool:ID        rules, holdings, settlement dates, the day's turnover, cached sums;
                                    with all_dates, also the steps of the coming dates and their peaks
                    :levels:ID      the alert levels that its values have reached
                    :names          pool name -> its path (in the directory: -> its tree)
                    :live           "USER_ID:ORDER_ID" -> record, of orders that reserve
                    :ended:DATE     the same, for ids that are only remembered
                    :stream         decisions and order changes on their way to Postgres
                    :usage          pool id -> percent of its tightest limit
                    :flags          pools that a heartbeat's reply must name
                    :rate:ID        recent counts of orders
rf:{0}:GENERATION:keys, :trees      the directory's own
"""

import re

DIRECTORY = 0

# A tree of another format is rebuilt from Postgres and its stream, whose lines must stay readable.
FORMAT = "4"

EVERY_KEY = "rf:{[0-9]*}:*"
KEY_PARTS = re.compile(rb"rf:\{(\d+)\}:([^:]+)")


def head_key(tree: int) -> str:
    return f"rf:{{{tree}}}:head"


def absent_key(tree: int) -> str:
    """Never stored. Redis refuses a call that names it, whole, for as long as the tree's slot is moving."""
    return f"rf:{{{tree}}}:absent"


def key(tree: int, generation: str, name: str) -> str:
    return f"rf:{{{tree}}}:{generation}:{name}"


def order_field(user_id: int, order_id: str) -> str:
    return f"{user_id}:{order_id}"


def day_field(day: object, currency: str) -> str:
    return f"d:{day}:{currency}"


def turnover_field(day: object, currency: str) -> str:
    return f"t:{day}:{currency}"
