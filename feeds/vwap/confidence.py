"""Step 10: how far each asset's rate is borne out by its witnesses."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from feeds.vwap.agreement import MAX_STEPS, NEEDED_TO_CONFIRM
from feeds.vwap.markets import Array, Markets
from feeds.vwap.parameters import Thresholds
from feeds.vwap.tree import Tree
from feeds.vwap.witnesses import Witnesses
from rates.fat_finger import RESERVE

Level = Literal["confirmed", "unconfirmed", "disputed"]
LEVELS: tuple[Level, ...] = "confirmed", "unconfirmed", "disputed"


class Confidence(NamedTuple):
    level: Level
    reason: str


class Tally(NamedTuple):
    """How many exchanges say what: of one asset, or by asset."""

    agree: Array
    away: Array
    trusted: Array  # of those that agree

    @property
    def is_disputed(self) -> Array:
        return (self.away > 0) & (self.away >= self.agree)

    @property
    def is_enough(self) -> Array:
        return (self.agree >= NEEDED_TO_CONFIRM) | (self.trusted > 0)

    def of(self, asset: int) -> "Tally":
        return Tally(self.agree[asset], self.away[asset], self.trusted[asset])


class Verdicts(NamedTuple):
    confirmed: Array  # by asset
    tally: Tally
    counted: Array  # by witness


def judge(markets: Markets, tree: Tree, witnesses: Witnesses, thresholds: Thresholds) -> Verdicts:
    """Confirmation spreads from USD. An asset that later witnesses dispute takes back what it confirmed."""
    barred = np.zeros(len(markets.assets), bool)
    while True:
        hearing = _Hearing(markets, witnesses, thresholds)
        confirmed = hearing.spread(tree, barred)
        overturned = confirmed & hearing.tally().is_disputed
        if not overturned.any():
            break
        barred |= overturned
    # Markets against one parent can contradict each other, whatever that parent is worth.
    through_parent = witnesses.through == tree.parent[witnesses.asset]
    hearing.hear(np.flatnonzero(through_parent))
    return Verdicts(confirmed, hearing.tally(), through_parent | confirmed[witnesses.through])


def among(voices: Sequence[tuple[float, bool]], thresholds: Thresholds) -> Confidence:
    """Of a rate without markets. Each exchange has its ratio to that rate, and whether it is trusted."""
    ratios, trusted = map(np.array, zip(*voices, strict=True))
    agrees = thresholds.agrees(ratios)
    tally = Tally(agrees.sum(), thresholds.is_away(ratios).sum(), (agrees & trusted).sum())
    return worded(tally, bool(tally.is_enough & ~tally.is_disputed), thresholds)


def worded(tally: Tally, confirmed: bool, thresholds: Thresholds, doubtful_parent: str = "") -> Confidence:
    count = int(tally.agree)
    who = f"{count} exchanges agree" if count > 1 else f"{count or 'no'} exchange agrees"
    agree = f"{who} within {thresholds.agree_percent:g}%"
    if tally.away:
        agree += f", and {tally.away} {'is' if tally.away == 1 else 'are'}"
        agree += f" over {thresholds.dispute_percent:g}% away"
    if tally.is_disputed:
        return Confidence("disputed", agree)
    if confirmed:
        return Confidence("confirmed", agree if count > 1 else "a trusted exchange agrees")
    if doubtful_parent:
        return Confidence("unconfirmed", f"it is priced through {doubtful_parent}, which is not confirmed")
    if tally.is_enough:
        return Confidence("unconfirmed", f"{agree}, but the assets that they trade it against leave doubt")
    return Confidence("unconfirmed", f"only {agree}" if count else agree)


class _Hearing:
    """An exchange has one voice on an asset: it agrees if any of its markets does."""

    def __init__(self, markets: Markets, witnesses: Witnesses, thresholds: Thresholds) -> None:
        self._markets, self._witnesses = markets, witnesses
        self._agrees, self._is_away = thresholds.agrees(witnesses.ratio), thresholds.is_away(witnesses.ratio)
        self._seat_agrees, self._seat_is_away = np.zeros((2, len(markets.seat_asset)), bool)
        self._max_drift = (thresholds.agree_percent + thresholds.dispute_percent) / 200

    def hear(self, chosen: Array) -> None:
        self._seat_agrees[self._witnesses.seat[chosen[self._agrees[chosen]]]] = True
        self._seat_is_away[self._witnesses.seat[chosen[self._is_away[chosen]]]] = True

    def tally(self) -> Tally:
        markets, agrees = self._markets, self._seat_agrees
        kinds = agrees, self._seat_is_away & ~agrees, agrees & markets.seat_trusted
        return Tally(
            *(np.bincount(markets.seat_asset.compress(kind), minlength=len(markets.assets)) for kind in kinds)
        )

    def spread(self, tree: Tree, barred: Array) -> Array:
        """By asset: whether it is confirmed through assets that were confirmed before it.

        The heaviest exchange can pull each step of a path a little and still agree. So `drift` follows how
        far all the others would put each asset, and small pulls cannot add up to a confirmed large one.
        """
        witnesses, count = self._witnesses, len(barred)
        newest = np.arange(count) == self._markets.numbers[RESERVE]
        confirmed, (drift, gaps, voices) = newest.copy(), np.zeros((3, count))
        for _ in range(MAX_STEPS):
            chosen = np.flatnonzero(newest[witnesses.through])
            if not len(chosen):
                break
            self.hear(chosen)
            others = chosen[self._agrees[chosen] & ~witnesses.leads[chosen]]
            gap = witnesses.ratio[others] - 1 + drift[witnesses.through[others]]
            gaps += np.bincount(witnesses.asset[others], gap, count)
            voices += np.bincount(witnesses.asset[others], minlength=count)
            drift = np.where(confirmed, drift, np.where(voices, gaps / voices.clip(1), drift[tree.parent]))
            tally = self.tally()
            sound = tally.is_enough & ~tally.is_disputed & (np.abs(drift) <= self._max_drift)
            newest = sound & confirmed[tree.parent] & ~confirmed & ~barred
            confirmed |= newest
        return confirmed
