"""What the runtime showed during random trading is what the record says of those moments afterwards.

The long run takes `-s --timeout=0` and HISTORY_SEEDS=200.
"""

import os
import random
from collections import Counter
from decimal import Decimal, localcontext

import pytest
from django.utils import timezone

from positions.history import closing, sampling
from positions.models import Pool
from positions.reports import stress
from tests.positions.random_trading import steady
from tests.positions.random_trading.controls import Controls
from tests.positions.random_trading.test_against_model import STEPS
from tests.positions.random_trading.trading import POOLS, Trading

pytestmark = pytest.mark.slow

STEPS_PER_SEED = 200
NOTES = {"note_moment": 8, "make_closes": 0.5, "rank_for_stress": 2}
MORE_OFTEN = {"orders": 10, "roll": 2.5, "move_rate": 2, "move_pool": 0.6, "change_limit": 3}


class Noting(Trading):
    """It comes last before Trading, so that it looks after all else that precedes a roll."""

    def __init__(self, *arguments):
        self.moments, self.closes = [], []
        super().__init__(*arguments)

    def shown(self):
        return {pool: self.api.position(pool) for pool in POOLS}, self.api.get("rates/").json()["rates"]

    def note_moment(self):
        self.moments.append((timezone.now(), *self.shown()))

    def make_closes(self):
        """Some are made soon after their roll, and others only at the end."""
        closing.make_due()
        sampling.sample()

    def roll(self):
        self.deliver(everything=True)
        self.closes.append(self.shown())
        super().roll()

    def rank_for_stress(self):
        moves = {code: Decimal(self.chance.randint(-40, 40)) for code in ("EUR", "JPY", "BTC")}
        pools = list(Pool.objects.all())
        shares, losses = stress.estimates({pool.pk: pool.tree for pool in pools}, moves)
        exact = {one.pool: one for one in stress.run(moves).results}
        for pool, share, loss in zip(pools, shares, losses, strict=True):
            usage = exact[pool.name].usage
            # Half a cent may be rounded either way.
            leeway = 0.011 / float(usage.limit) if usage and Decimal(usage.limit) else 0
            assert share == pytest.approx(float(usage.share) if usage else 0, rel=1e-6, abs=leeway), usage
            assert loss == pytest.approx(float(exact[pool.name].loss), rel=1e-9, abs=0.011)
            self.seen["stressed"] += 1

    def compare_history(self):
        for time, positions, rates in self.moments:
            for pool, live in positions.items():
                past = self.api.position(pool, at=time.isoformat())
                assert (of_fills(past), past["rates"]) == (of_fills(live), rates)
                self.seen["moments"] += 1
                if not any(
                    Decimal(row[side])
                    for row in live["currencies"].values()
                    for side in ("buying", "selling")
                ):
                    assert whole(past, live) == whole(live, live) or live["live_orders"]
                    self.seen["moments without orders"] += 1
        for positions, rates in self.closes:
            for pool, live in positions.items():
                close = self.api.get(f"pools/{pool}/closes/{live['business_date']}/").json()
                for name, shown in whole(live, live).items():
                    assert whole(close, live)[name] == shown, (pool, name)
                assert close["rates"] == rates
                self.seen["closes"] += 1
                self.seen["closes with orders"] += bool(live["live_orders"])


def of_fills(position):
    same = ("business_date", "limits", "temporary", "mode", "rates_version", "daily_gain", "resync_required")
    held = {code: (row["bought"], row["sold"]) for code, row in position["currencies"].items()}
    return {name: position[name] for name in same}, {
        code: both for code, both in held.items() if both != ("0", "0")
    }


def whole(position, live):
    """The runtime goes on listing a settlement date that has been emptied."""
    usage = [one for one in position["usage"] if one["code"] != "DAILY_SETTLEMENT" or Decimal(one["value"])]
    return {name: position[name] for name in live} | {"usage": usage}


class NotingControls(Controls, Noting):
    pass


class NotingSteady(steady.Steady, Noting):
    pass


def test_the_past_is_what_was_shown_then(db):
    first, seen = int(os.environ.get("MODEL_SEED", "1")), Counter()
    with localcontext(prec=100):
        for seed in range(first, first + int(os.environ.get("HISTORY_SEEDS", "2"))):
            kind, steps = (
                (NotingSteady, steady.STEPS) if seed % 8 == 4 else (NotingControls, STEPS | MORE_OFTEN)
            )
            trading = kind(random.Random(seed), steps | NOTES, False, seen)
            try:
                for _ in range(STEPS_PER_SEED):
                    trading.step()
                trading.compare_history()
            except Exception as error:
                error.add_note(f"MODEL_SEED={seed}")
                raise
    print({name: count for name, count in seen.items() if name.startswith(("moments", "closes", "stressed"))})
    assert all(seen[name] for name in ("moments", "closes with orders", "stressed"))
