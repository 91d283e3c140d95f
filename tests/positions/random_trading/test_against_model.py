"""Random trading and controls, on the real servers, must agree with the plain model at every step.

The long runs take `-n0 -s --timeout=0`, and MODEL_STEPS=200000, MODEL_DECISIONS=1000000 or both.
"""

import itertools
import os
import random
from collections import Counter
from decimal import localcontext

import pytest

from positions.recovery import reconciliation
from positions.rules.limits import BY_CODE
from tests.positions.random_trading import steady
from tests.positions.random_trading.controls import Controls

pytestmark = pytest.mark.slow

# What is done, and how often.
STEPS = {
    "orders": 20, "answer_replace": 6, "end_orders": 10, "event_again": 4, "send_again": 3,
    "venue_fills": 12, "venue_amends": 4, "deliver": 5,
    "fill_order": 4, "fill_without_order": 1.5, "bust": 2, "correct": 1.5, "adjust": 0.4,
    "move_rate": 0.7, "hold_rates": 0.4, "roll": 0.5,
    "change_limit": 1.8, "change_whole_limit": 0.2, "change_mode": 0.9, "decide_request": 1.5,
    "export_or_apply": 0.4, "move_pool": 0.1, "change_key": 0.1, "rebuild": 0.05, "lose_redis": 0.1,
    "switch_all_dates": 0.1,
}  # fmt: skip
STEPS_PER_SEED = 400


def test_the_product_agrees_with_the_plain_model(db):
    wanted = {name: int(os.environ.get(f"MODEL_{name.upper()}", 1000)) for name in ("decisions", "steps")}
    first_seed, seen = int(os.environ.get("MODEL_SEED", "1")), Counter()
    # That one takes dozens of seeds to meet.
    kinds = {"order", "replace", "announced", "ORDER_ENDED", "RATE_HELD", *BY_CODE} - {"LIVE_ORDERS"}
    kinds |= {"split", "approved", "list", "blotter first", "late export"}
    kinds |= {"swap", "ndf", "leg alone", "steady roll", "near a limit after a roll", "DOWNSIDE ahead"}
    with localcontext(prec=100):
        for seed in itertools.count(first_seed):
            # Short lists give more of everything else, and long ones reach across calls.
            is_busy = wanted["decisions"] >= max(100_000, seen["decisions"]) and seed % 4 > 0
            steps = STEPS | ({"orders": 100, "end_orders": 80} if is_busy else {})
            kind, steps = (steady.Steady, steady.STEPS) if seed % 8 == 4 else (Controls, steps)
            trading = kind(random.Random(seed), steps, is_busy, seen)
            try:
                for step in range(STEPS_PER_SEED):
                    trading.step()
                    if step % 50 == 49:
                        trading.compare_positions()
                assert reconciliation.differences() == []
            except Exception as error:
                error.add_note(f"MODEL_SEED={seed}, step {step}: {trading.last_step}")
                raise
            seen["steps"] += STEPS_PER_SEED
            print(f"seed {seed}: {seen['decisions']:,} decisions, {seen['steps']:,} steps", flush=True)
            # What a seed meets depends on the day of the week.
            has_met_all = {*+seen} >= kinds or seen["decisions"] > wanted["decisions"] + 20_000
            if has_met_all and all(seen[name] >= count for name, count in wanted.items()):
                break
    print(f"seeds {first_seed} to {seed}:", dict(seen))
    assert {*+seen} >= kinds
