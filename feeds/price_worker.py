"""The dynamic price worker: it carries prices into the reference table."""

import time
from decimal import Decimal
from typing import NamedTuple

from common import events
from common.alerts import raise_alert
from common.amounts import plain
from feeds import push_rule
from feeds.models import PriceWorker
from feeds.pricing import Prices
from feeds.quotes import to_ms
from rates import table
from rates.fat_finger import RESERVE

PUSHED = "prices.pushed"
HELD_BACK = "PRICE_HELD_BACK"
MAX_WAIT_SECONDS = 5


class _Plan(NamedTuple):
    worker: PriceWorker
    rates: dict[str, Decimal]
    held_back: dict[str, str]
    cause: push_rule.Cause | None


def run(prices: Prices) -> None:
    """Most beats have nothing to do, and find that out without making other writers wait."""
    plan = _plan(prices)
    if plan.cause or plan.held_back != plan.worker.held_back:
        asked = time.monotonic()
        with events.changing():
            # Behind a long import the prices have grown old, and the next beat has new ones.
            if time.monotonic() - asked <= MAX_WAIT_SECONDS:
                # Again, now that nobody can change the table before the push.
                _carry_out(_plan(prices), prices)


def _plan(prices: Prices) -> _Plan:
    worker, reference = PriceWorker.get(), table.current_rates()
    offered = {code: rate for code in reference if code != RESERVE and (rate := prices.rate(code))}
    faults = push_rule.held_back(offered, reference)
    rates = {code: rate for code, rate in offered.items() if code not in faults}
    # A hold ends only with a good price, so a bad one that comes and goes raises one alert.
    held_back = faults | {code: why for code, why in worker.held_back.items() if code not in rates}
    pushed = {code: Decimal(text) for code, text in worker.pushed.items()}
    age_seconds = (prices.at - (worker.pushed_at or prices.at)).total_seconds()
    cause = push_rule.cause(rates, pushed, age_seconds, worker.move_percent, worker.quiet_seconds)
    return _Plan(worker, rates, held_back, cause)


def _carry_out(plan: _Plan, prices: Prices) -> None:
    worker = plan.worker
    for code in sorted(plan.held_back.keys() - worker.held_back.keys()):
        message = f"The price of {code} is held back from the reference table: {plan.held_back[code]}"
        raise_alert(HELD_BACK, message, subject=code, at=prices.at)
    worker.held_back = plan.held_back
    if plan.cause:
        _push(plan, plan.cause, prices)
        worker.pushed, worker.pushed_at = {code: plain(rate) for code, rate in plan.rates.items()}, prices.at
        if not prices.simulated:
            worker.market_pushed_ms |= dict.fromkeys(
                plan.rates.keys() - prices.fixed.keys(), to_ms(prices.at)
            )
    worker.save(update_fields=["held_back", "pushed", "pushed_at", "market_pushed_ms"])


def _push(plan: _Plan, cause: push_rule.Cause, prices: Prices) -> None:
    actor = "simulated market" if prices.simulated else "price worker"
    update = table.update(plan.rates, actor=actor, reason=cause.detail).require()
    count = len(plan.rates)
    events.record(
        PUSHED,
        f"Pushed {count} price{'s' * (count > 1)} on {cause.kind}: {cause.detail}",
        actor=actor,
        data={
            "cause": cause.kind,
            "outcome": update.outcome,
            "version": update.version,
            "currencies": sorted(plan.rates),
            "held_back": sorted(plan.held_back),
        },
    )
