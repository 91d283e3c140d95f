"""The dynamic price worker: it carries prices into the reference table."""

import time
from decimal import Decimal
from typing import NamedTuple

from common import events
from common.alerts import raise_alert
from common.amounts import plain
from feeds.models import PriceWorker
from feeds.prices.market_prices import Prices
from feeds.quotes import to_ms
from feeds.reference_rates import drift_limit, push_rule, sanity_checks
from rates import holds, table
from rates.holds import Cause
from rates.models import Currency

PUSHED = "prices.pushed"
ACTORS = _REAL, _SIMULATED = "price worker", "simulated market"
HELD_BACK = "PRICE_HELD_BACK"
MAX_WAIT_SECONDS = 5


class _Plan(NamedTuple):
    worker: PriceWorker
    rates: dict[str, Decimal]
    trails: dict[str, drift_limit.Trail]
    holds: dict[str, Cause]  # as they should be
    held: dict[str, Cause]  # as they are
    cause: push_rule.Cause | None

    def changed_holds(self) -> dict[str, Cause]:
        return {
            code: cause
            for code, cause in self.holds.items()
            if code not in self.held or not cause.is_like(self.held[code])
        }


def run(prices: Prices) -> None:
    """Most beats have nothing to do, and find that out without making other writers wait."""
    plan = _plan(prices)
    if plan.cause or plan.changed_holds() or plan.held.keys() - plan.holds.keys():
        asked = time.monotonic()
        with events.changing():
            # Behind a long import the prices have grown old, and the next beat has new ones.
            if time.monotonic() - asked <= MAX_WAIT_SECONDS:
                # Again, now that nobody can change the table before the push.
                _carry_out(_plan(prices), prices)


def _plan(prices: Prices) -> _Plan:
    worker, held, reference, trails = PriceWorker.get(), holds.current(), {}, {}
    for code, rate, level in Currency.objects.values_list("code", "rate", "confidence"):
        reference[code] = rate
        is_adrift = level == "unconfirmed" and code in worker.trails
        trails[code] = worker.trails[code] if is_adrift else drift_limit.begun(rate, to_ms(prices.at))
    rates, wanted = sanity_checks.examine(prices, reference, table.current_quoted_per(), trails, held)
    pushed = {code: Decimal(text) for code, text in worker.pushed.items()}
    age_seconds = (prices.at - (worker.pushed_at or prices.at)).total_seconds()
    cause = push_rule.cause(rates, pushed, age_seconds, worker.move_percent, worker.quiet_seconds)
    return _Plan(worker, rates, trails, wanted, held, cause)


def _carry_out(plan: _Plan, prices: Prices) -> None:
    actor = _SIMULATED if prices.simulated else _REAL
    for code in sorted(plan.holds.keys() - plan.held.keys()):
        message = f"The price of {code} is held back from the reference table: {plan.holds[code].reason}"
        raise_alert(HELD_BACK, message, subject=code, at=prices.at)
    holds.place(plan.changed_holds(), actor=actor)
    if plan.cause:
        _push(plan, plan.cause, prices, actor)
        _remember(plan, prices)
    # After the push, so that no order goes on at the rate that was wrong.
    ended = plan.held.keys() - plan.holds.keys()
    holds.release(ended, actor=actor, reason="no market contradicts the rate any more")


def _remember(plan: _Plan, prices: Prices) -> None:
    worker, now_ms = plan.worker, to_ms(prices.at)
    worker.pushed, worker.pushed_at = {code: plain(rate) for code, rate in plan.rates.items()}, prices.at
    if not prices.simulated:
        worker.market_pushed_ms |= dict.fromkeys(plan.rates.keys() - prices.fixed.keys(), now_ms)
    for code, rate in plan.rates.items():
        if prices.level(code) == "unconfirmed":
            worker.trails[code] = drift_limit.extended(plan.trails[code], rate, now_ms)
        else:
            worker.trails.pop(code, None)
    worker.save(update_fields=["pushed", "pushed_at", "market_pushed_ms", "trails"])


def _push(plan: _Plan, cause: push_rule.Cause, prices: Prices, actor: str) -> None:
    levels = {code: prices.level(code) for code in plan.rates}
    update = table.update(plan.rates, actor=actor, reason=cause.detail, confidence=levels).require()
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
            "held_back": sorted(plan.holds),
        },
    )
