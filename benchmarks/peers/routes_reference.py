"""A ticker table as quotes, and a plain Python search that tries every route. The tests use both too."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from routing.publishing import Quote

TICKERS = "exchanges/ten_exchanges_2022-11-22.csv"

Rates = dict[str, dict[str, float]]


def read_quotes(path: Path) -> list[Quote]:
    """The spot markets that have a bid below an ask. Of a pair listed both ways round, the first."""
    quotes: dict[tuple[str, ...], Quote] = {}
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            pair = re.fullmatch(r"([^/:\s]+)/([^/:\s]+)", row["symbol"])
            if pair and 0 < float(row["bid"] or 0) < float(row["ask"] or 0):
                sizes = row["bidVolume"] or 0, row["askVolume"] or 0
                quote = Quote(1, row["exchange"], pair[1], pair[2], row["bid"], row["ask"], *sizes)
                quotes.setdefault((quote.exchange, *sorted(pair.groups())), quote)
    return list(quotes.values())


def best_rates(quotes: Iterable[Quote], share_left: float) -> Rates:
    rates: Rates = defaultdict(dict)
    for _, _, base, quote, bid, ask, *_ in quotes:
        for sold, bought, rate in (base, quote, float(bid)), (quote, base, 1 / float(ask)):
            rates[sold][bought] = max(rates[sold].get(bought, 0), rate * share_left)
    return rates


def try_every_route(rates: Rates, visited: tuple[str, ...], target: str, trades: int) -> float:
    """The best rate from the last currency visited, or 0."""
    onward = rates[visited[-1]]
    best = onward.get(target, 0)
    if trades > 1:
        for currency, rate in onward.items():
            if currency != target and currency not in visited:
                best = max(best, rate * try_every_route(rates, (*visited, currency), target, trades - 1))
    return best
