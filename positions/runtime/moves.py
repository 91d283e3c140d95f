"""Gathers what fills and orders add to each pool on their users' paths."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from itertools import islice
from operator import add

from positions.rules import measures
from positions.rules.dates.forwards import ends_on
from positions.rules.fills.totals import DayTotal, Total
from positions.rules.orders.records import Order
from positions.rules.orders.reservation import reservation, unfilled
from positions.runtime.formats import layout
from positions.runtime.formats.messages import LIMB, Move, Steps, from_units, to_units

# Sized so that one call stays well under 10 ms.
_POOLS_PER_CALL = 25
_FIELDS_PER_CALL = 600

Path = Sequence[int]
Key = tuple[date, str]  # with a currency


class PoolAmounts:
    """In units of 10^-8. A holding is as in measures, a turnover [gross, net], and a step [up, down]."""

    def __init__(self) -> None:
        self.holdings: dict[str, list[int]] = defaultdict(lambda: [0, 0, 0, 0, 0])
        self.days: dict[Key, int] = defaultdict(int)
        self.turnover: dict[Key, list[int]] = defaultdict(lambda: [0, 0])
        self.steps: dict[Key, list[int]] = defaultdict(lambda: [0, 0])
        self.live = 0

    @property
    def is_nothing(self) -> bool:
        rows = (*self.holdings.values(), self.days.values(), *self.turnover.values(), *self.steps.values())
        return not (self.live or any(map(any, rows)))

    def add(self, other: "PoolAmounts") -> None:
        for code, more in other.holdings.items():
            own = self.holdings[code]
            own[:] = map(add, own, more)
        for key, down in other.days.items():
            self.days[key] += down
        for pairs, others in ((self.turnover, other.turnover), (self.steps, other.steps)):
            for key, (first, second) in others.items():
                own = pairs[key]
                own[:] = own[0] + first, own[1] + second
        self.live += other.live

    def add_order(self, order: Order, sign: int) -> None:
        self.live += sign * (order.status == "live")
        (self._add_swap if order.far else self._add_outright)(order, sign)

    def _add_outright(self, order: Order, sign: int) -> None:
        """As `reservation` has it, but without its tables: every cancel and fill passes here."""
        (buying, selling), buy, sell = unfilled(order), order.buy_ccy, order.sell_ccy
        up, down = sign * to_units(buying), sign * to_units(selling)
        self.holdings[buy][2] += up
        self.holdings[sell][3] += down
        if not order.fixing_date:
            self.days[order.settle_date, sell] += down
        if not order.is_evergreen:
            end = ends_on(order.settle_date, order.fixing_date)
            self.steps[end, buy][0] -= up
            self.steps[end, sell][1] -= down

    def _add_swap(self, order: Order, sign: int) -> None:
        held, due, steps = reservation(order)
        for code, reserved in held.items():
            own = self.holdings[code]
            for place, amount in enumerate(reserved, 2):
                if amount:
                    own[place] += sign * to_units(amount)
        for key, amount in due.items():
            self.days[key] += sign * to_units(amount)
        for key, changes in steps.items():
            own = self.steps[key]
            for place, amount in enumerate(changes):
                if amount:
                    own[place] += sign * to_units(amount)

    def steps_by_date(self) -> measures.Steps:
        found: dict[date, dict[str, tuple[Decimal, Decimal]]] = defaultdict(dict)
        for (day, code), (up, down) in self.steps.items():
            found[day][code] = from_units(up), from_units(down)
        return found

    def all_steps(self) -> Steps:
        return _steps(self.holdings, self.steps.items())


class Moves:
    def __init__(self, *, has_steps: bool = True) -> None:
        """Only a tree with `all_dates` takes steps. Any other ignores them."""
        self._has_steps = has_steps
        self._users: dict[tuple[int, ...], PoolAmounts] = defaultdict(PoolAmounts)

    def add_fills(self, path: Path, total: Total, sign: int = 1) -> None:
        amounts = self._users[tuple(path)]
        bought, sold = sign * to_units(total.bought), sign * to_units(total.sold)
        holding = amounts.holdings[total.currency]
        if total.counts:
            holding[0] += bought
            holding[1] += sold
        if total.settle_date:
            amounts.days[total.settle_date, total.currency] += sold - bought
        if total.expires_on and self._has_steps:
            step = amounts.steps[total.expires_on, total.currency]
            step[:] = step[0] + sold - bought, step[1] + bought - sold

    def add_turnover(self, path: Path, total: DayTotal, sign: int = 1) -> None:
        amounts = self._users[tuple(path)]
        turnover = amounts.turnover[total.day, total.currency]
        turnover[0] += sign * to_units(total.gross)
        turnover[1] += sign * to_units(total.net)
        # The runtime looks for turnover only in the currencies of a pool's holdings.
        amounts.holdings.setdefault(total.currency, [0, 0, 0, 0, 0])

    def add_order(self, path: Path, order: Order | None, sign: int = 1) -> None:
        if order and (order.status == "live" or order.unbooked):
            self._users[tuple(path)].add_order(order, sign)

    def by_pool(self) -> dict[int, PoolAmounts]:
        pools: dict[int, PoolAmounts] = defaultdict(PoolAmounts)
        for path, amounts in self._users.items():
            for pool in path:
                pools[pool].add(amounts)
        return pools

    def whole(self) -> dict[str, Move]:
        """Pools that have the same users below them share a move, as all on the path of one user do."""
        users: dict[int, list[tuple[int, ...]]] = defaultdict(list)
        for path in self._users:
            for pool in path:
                users[pool].append(path)
        pools: dict[tuple[tuple[int, ...], ...], list[str]] = defaultdict(list)
        for pool, paths in users.items():
            pools[tuple(paths)].append(str(pool))
        return {" ".join(ids): self._move_of(paths) for paths, ids in pools.items()}

    def _move_of(self, paths: Sequence[tuple[int, ...]]) -> Move:
        if len(paths) == 1:
            total = self._users[paths[0]]
        else:
            total = PoolAmounts()
            for path in paths:
                total.add(self._users[path])
        return self._move(total, total.days.items(), total.steps.items())

    def in_calls(self) -> Iterator[dict[str, Move]]:
        """The same calls every time. A pool's holdings change in one call, so no check sees half of it."""
        pools = self.by_pool()
        call: dict[str, Move] = {}
        size = 0
        for pool in sorted(pools):
            for move in self._in_pieces(pools[pool]):
                fields = (
                    len(move.holdings)
                    + len(move.days)
                    + len(move.turnover)
                    + sum(map(len, move.steps.values()))
                )
                if call and (
                    str(pool) in call or len(call) == _POOLS_PER_CALL or size + fields > _FIELDS_PER_CALL
                ):
                    yield call
                    call, size = {}, 0
                call[str(pool)] = move
                size += fields
        if call:
            yield call

    def _in_pieces(self, amounts: PoolAmounts) -> Iterator[Move]:
        days, steps = iter(sorted(amounts.days.items())), iter(sorted(amounts.steps.items()))
        size = _FIELDS_PER_CALL // 2
        yield self._move(amounts, islice(days, size), islice(steps, size))
        while any(some := (list(islice(days, size)), list(islice(steps, size)))):
            yield self._move(PoolAmounts(), *some)

    def _move(
        self, amounts: PoolAmounts, days: Iterable[tuple[Key, int]], steps: Iterable[tuple[Key, list[int]]]
    ) -> Move:
        return Move(
            {code: _limbs(held) for code, held in amounts.holdings.items()},
            {layout.day_field(*key): divmod(down, LIMB) for key, down in days},
            amounts.live,
            {layout.turnover_field(*key): _limbs(both) for key, both in amounts.turnover.items()},
            _steps(amounts.holdings, steps) if self._has_steps else {},
        )


def _steps(holdings: dict[str, list[int]], later: Iterable[tuple[Key, list[int]]]) -> Steps:
    steps: Steps = defaultdict(list)
    for code, (bought, sold, buying, selling, _) in holdings.items():
        steps[code].append(
            ("", *divmod(buying + bought - sold, LIMB), *divmod(selling + sold - bought, LIMB))
        )
    for (day, code), (up, down) in later:
        if up or down:
            steps[code].append((day.isoformat(), *divmod(up, LIMB), *divmod(down, LIMB)))
    return steps


def _limbs(amounts: list[int]) -> list[int]:
    return [limb for units in amounts for limb in divmod(units, LIMB)]
