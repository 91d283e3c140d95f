"""Gathers what fills and orders add to each pool on their users' paths."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from itertools import islice

from positions.rules.fills.totals import DayTotal, Total
from positions.rules.orders import order_lifecycle
from positions.rules.orders.records import Order
from positions.runtime import layout
from positions.runtime.messages import LIMB, Move, to_units

# Sized so that one call stays well under 10 ms.
_POOLS_PER_CALL = 25
_FIELDS_PER_CALL = 600

Path = Sequence[int]


class Amounts:
    """In units of 10^-8. A holding is [bought, sold, buying, selling], and a turnover [gross, net]."""

    def __init__(self) -> None:
        self.holdings: dict[str, list[int]] = defaultdict(lambda: [0, 0, 0, 0])
        self.days: dict[tuple[date, str], int] = defaultdict(int)
        self.turnover: dict[tuple[date, str], list[int]] = defaultdict(lambda: [0, 0])
        self.live = 0

    def add(self, other: "Amounts") -> None:
        for code, (bought, sold, buying, selling) in other.holdings.items():
            own = self.holdings[code]
            own[:] = own[0] + bought, own[1] + sold, own[2] + buying, own[3] + selling
        for key, down in other.days.items():
            self.days[key] += down
        for key, (gross, net) in other.turnover.items():
            own = self.turnover[key]
            own[:] = own[0] + gross, own[1] + net
        self.live += other.live


class Moves:
    def __init__(self) -> None:
        self._users: dict[tuple[int, ...], Amounts] = defaultdict(Amounts)

    def add_fills(self, path: Path, total: Total, sign: int = 1) -> None:
        amounts = self._users[tuple(path)]
        bought, sold = sign * to_units(total.bought), sign * to_units(total.sold)
        holding = amounts.holdings[total.currency]
        if total.counts:
            holding[0] += bought
            holding[1] += sold
        if total.settle_date:
            amounts.days[total.settle_date, total.currency] += sold - bought

    def add_turnover(self, path: Path, total: DayTotal, sign: int = 1) -> None:
        amounts = self._users[tuple(path)]
        turnover = amounts.turnover[total.day, total.currency]
        turnover[0] += sign * to_units(total.gross)
        turnover[1] += sign * to_units(total.net)
        # The runtime looks for turnover only in the currencies of a pool's holdings.
        amounts.holdings.setdefault(total.currency, [0, 0, 0, 0])

    def add_order(self, path: Path, order: Order | None, sign: int = 1) -> None:
        if order is None or not (order.status == "live" or order.unbooked):
            return
        amounts, reserved = self._users[tuple(path)], order_lifecycle.reserved(order)
        buying, selling = sign * to_units(reserved[0]), sign * to_units(reserved[1])
        amounts.holdings[order.buy_ccy][2] += buying
        amounts.holdings[order.sell_ccy][3] += selling
        amounts.days[order.settle_date, order.sell_ccy] += selling
        amounts.live += sign * (order.status == "live")

    def copy(self) -> "Moves":
        twin = Moves()
        for path, amounts in self._users.items():
            twin._users[path].add(amounts)
        return twin

    def by_pool(self) -> dict[int, Amounts]:
        pools: dict[int, Amounts] = defaultdict(Amounts)
        for path, amounts in self._users.items():
            for pool in path:
                pools[pool].add(amounts)
        return pools

    def whole(self) -> dict[str, Move]:
        return {str(pool): _move(amounts, amounts.days.items()) for pool, amounts in self.by_pool().items()}

    def in_calls(self) -> Iterator[dict[str, Move]]:
        """The same calls every time. A pool's holdings change in one call, so no check sees half of it."""
        pools = self.by_pool()
        call: dict[str, Move] = {}
        size = 0
        for pool in sorted(pools):
            for move in _in_pieces(pools[pool]):
                fields = len(move.holdings) + len(move.days) + len(move.turnover)
                if call and (
                    str(pool) in call or len(call) == _POOLS_PER_CALL or size + fields > _FIELDS_PER_CALL
                ):
                    yield call
                    call, size = {}, 0
                call[str(pool)] = move
                size += fields
        if call:
            yield call


def _in_pieces(amounts: Amounts) -> Iterator[Move]:
    days = iter(sorted(amounts.days.items()))
    yield _move(amounts, islice(days, _FIELDS_PER_CALL))
    while some := list(islice(days, _FIELDS_PER_CALL)):
        yield _move(Amounts(), some)


def _move(amounts: Amounts, days: Iterable[tuple[tuple[date, str], int]]) -> Move:
    return Move(
        {code: _limbs(four) for code, four in amounts.holdings.items()},
        {layout.day_field(*key): divmod(down, LIMB) for key, down in days},
        amounts.live,
        {layout.turnover_field(*key): _limbs(both) for key, both in amounts.turnover.items()},
    )


def _limbs(amounts: list[int]) -> list[int]:
    return [limb for units in amounts for limb in divmod(units, LIMB)]
