"""Orders thousands of pools for a stress test, in floats. What is shown of them is then worked out exactly.

It is a twin of positions.rules.measures over whole columns, and tests/positions/reports holds the two equal.
"""

from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from positions.rules.limits import BY_SETTING
from positions.rules.temporary_limits import Moment
from positions.runtime.formats import fields, settings_format
from positions.runtime.formats.messages import LIMB
from positions.runtime.formats.pool_fields import Column, Columns
from rates.fat_finger import RESERVE

Floats = NDArray[np.float64]
Places = NDArray[np.intp] | slice
Rates = Mapping[str, Decimal]

_ALL = slice(None)
_STEP = np.dtype([("code", "S16"), ("limbs", "<f8", 4)])
_UNIT = 1e-8


def estimates(
    stored: Columns, count: int, now: Moment, opening: Rates, before: Rates, after: Rates
) -> tuple[Floats, Floats]:
    """For each pool, the share that it would use of its tightest limit, and its loss."""
    book = _Book(stored, count, str(now.day))
    rates, was, opened = (
        np.array([float(table[code]) for code in book.codes]) for table in (after, before, opening)
    )
    limits = _Limits(stored[b"rules"], book, now, rates)
    bought, sold, buying, selling, offset = book.table("c", 5)
    gross, traded = book.table("t", 2)
    net, live = bought - sold, buying + selling + offset
    up, down = buying + net, selling - net
    limits.check_position(_ALL, up, down)
    limits.check("pending", _ALL, (live * limits.weights).sum(1) / 2)
    limits.check("daily_volume", _ALL, (gross + live) @ rates / 2)
    limits.check("daily_loss", _ALL, -(net @ (rates - opened) + traded @ opened))
    places, sums = _unpacked(stored[b"sums"], len(fields.Sums._fields))
    limits.check("live_orders", places, sums[:, fields.Sums._fields.index("live")])
    for day in book.days if "daily_settlement" in limits.figures else ():
        (due,) = book.table(f"d:{day}", 1)
        limits.check("daily_settlement", _ALL, (due.clip(0) * limits.weights).sum(1))
    for places, columns, steps in book.steps:
        np.add.at(up, (places, columns), steps[:, 0])
        np.add.at(down, (places, columns), steps[:, 1])
        changed = np.unique(places)
        limits.check_position(changed, up[changed], down[changed])
    return limits.shares, net @ (was - rates)


class _Book:
    """The amounts, as tables of pools by currencies."""

    def __init__(self, stored: Columns, count: int, today: str) -> None:
        self.count = count
        self._fields: dict[str, dict[str, Column]] = defaultdict(dict)
        # What is overdue leaves at the next roll, with what is due then.
        steps: dict[str, list[Column]] = defaultdict(list)
        tomorrow = str(np.datetime64(today) + 1)
        for name, column in stored.items():
            match name.decode().split(":"):
                case ["c", code]:
                    self._fields["c"][code] = column
                case ["t", day, code] if day == today:
                    self._fields["t"][code] = column
                case ["d", day, code] if day >= today:
                    self._fields[f"d:{day}"][code] = column
                case ["x", day]:
                    steps[max(day, tomorrow)].append(column)
        self.codes = sorted({RESERVE, *(code for columns in self._fields.values() for code in columns)})
        self.column_of = {code: place for place, code in enumerate(self.codes)}
        self.days = [name[2:] for name in self._fields if name.startswith("d:")]
        self.steps = (self._steps(steps[day]) for day in sorted(steps))

    def table(self, name: str, amounts: int) -> Floats:
        found = np.zeros((amounts, self.count, len(self.codes)))
        for code, column in self._fields.get(name, {}).items():
            places, limbs = _unpacked(column, 2 * amounts)
            found[:, places, self.column_of[code]] = _amounts(limbs).T
        return found

    def _steps(self, columns: list[Column]) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
        values = [value for column in columns for value in column.values]
        rows = np.frombuffer(b"".join(values), _STEP)
        places = np.repeat(
            np.concatenate([column.places for column in columns]),
            [len(one) // _STEP.itemsize for one in values],
        )
        names, which = np.unique(rows["code"], return_inverse=True)
        numbers = np.array([self.column_of[name.decode().rstrip()] for name in names], np.intp)
        return places, numbers[which], _amounts(rows["limbs"])


class _Limits:
    """Those in force, and the largest share of them that has been checked so far."""

    def __init__(self, texts: Column, book: _Book, now: Moment, rates: Floats) -> None:
        self.shares = np.zeros(book.count)
        self.weights = np.tile(rates, (book.count, 1))
        self.figures: dict[str, Floats] = defaultdict(lambda: np.full(book.count, np.nan))
        self._currencies = np.full(self.weights.shape, np.nan)
        self._baskets: dict[frozenset[str], Floats] = defaultdict(lambda: np.full(book.count, np.nan))
        self._book, self._foreign = book, np.array([code != RESERVE for code in book.codes], float)
        for place, text in zip(texts.places.tolist(), texts.values, strict=True):
            self._add(place, settings_format.decode_rules(text), now)

    def _add(self, place: int, rules: settings_format.Rules, now: Moment) -> None:
        column_of = self._book.column_of
        for code, factor in rules.volatility.items():
            if code in column_of:
                self.weights[place, column_of[code]] *= factor.value
        for setting, given in (_in_force(rules, now) if rules.temporary else rules.limits).items():
            if type(given) is str:
                self.figures[setting][place] = float(given)
            elif setting == "currency":
                for code in given.keys() & column_of.keys():
                    self._currencies[place, column_of[code]] = float(given[code]) * _UNIT
            elif setting == "baskets":
                for basket in given:
                    self._baskets[frozenset(basket["currencies"])][place] = float(basket["limit"]) / 100

    def check_position(self, places: Places, up: Floats, down: Floats) -> None:
        worst, weights = np.maximum(up, down).clip(0), self.weights[places]
        long, short, exposed = up.clip(0) * weights, down.clip(0) * weights, worst * weights * self._foreign
        self.check("upside", places, long.sum(1))
        self.check("downside", places, short.sum(1))
        self.check("exposure", places, exposed.sum(1))
        self.check("displacement", places, np.maximum(long @ self._foreign, short @ self._foreign))
        self._note(places, np.fmax.reduce(_shares(worst, self._currencies[places], 8), axis=1))
        for codes, limits in self._baskets.items():
            members = np.array([code in codes for code in self._book.codes], float)
            self._note(places, _shares(exposed @ members, limits[places], 2))

    def check(self, setting: str, places: Places, values: Floats) -> None:
        if setting in self.figures:
            limits = self.figures[setting][places] / 10 ** BY_SETTING[setting].decimals
            self._note(places, _shares(values, limits, 2))

    def _note(self, places: Places, shares: Floats) -> None:
        self.shares[places] = np.fmax(self.shares[places], shares)


def _in_force(rules: settings_format.Rules, now: Moment) -> dict[str, Any]:
    """As lua/state/rules.lua."""
    for one in rules.temporary:
        if now.at.timestamp() * 1000 < one.until_ms and (one.last_date is None or now.day <= one.last_date):
            holder: Any = rules.limits
            for key in one.path[:-1]:
                holder = holder[key - 1] if isinstance(key, int) else holder.setdefault(key, {})
            holder[one.path[-1]] = one.value
    return rules.limits


def _shares(values: Floats, limits: Floats, decimals: int) -> Floats:
    """NaN without a limit."""
    values = values.clip(0).round(decimals)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((values == 0) & (limits == 0), 0, values / limits)


def _unpacked(column: Column, doubles: int) -> tuple[NDArray[np.intp], Floats]:
    return column.places, np.frombuffer(b"".join(column.values), "<f8").reshape(-1, doubles)


def _amounts(limbs: Floats) -> Floats:
    return limbs[:, ::2] * (LIMB * _UNIT) + limbs[:, 1::2] * _UNIT
