"""The line protocol of `reflector best-rate`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal

from common.errors import Refused
from routing.engine.graph import Answer, Graph
from routing.engine.path_memory import LocalMemory
from routing.lines import OVERLONG
from routing.prices import NOT_NEWER, parse_price

REQUEST = "EXCHANGE_RATE_REQUEST"

_SIX_DIGITS = Context(prec=6, Emax=MAX_EMAX, Emin=MIN_EMIN)


def converse(lines: Iterable[str | None], skipped: Callable[[int, str], None]) -> Iterator[str]:
    """Yields each answer before it reads the next line. `skipped` gets a line's number and the cause."""
    graph, memory = Graph(), LocalMemory()
    for number, line in enumerate(lines, 1):
        if line is None:
            skipped(number, OVERLONG)
        elif not (tokens := line.split()):
            continue
        elif tokens[0] != REQUEST:
            try:
                if not graph.book.offer(parse_price(tokens)):
                    skipped(number, NOT_NEWER)
            except Refused as refusal:
                skipped(number, str(refusal))
        elif len(tokens) == 5:
            answer = graph.best_rate((tokens[1], tokens[2]), (tokens[3], tokens[4]), memory)
            yield _format_answer(tokens[1:], answer)
        else:
            skipped(number, f"a request has 5 tokens, not {len(tokens)}")


def _format_answer(request: Sequence[str], answer: Answer) -> str:
    begin = f"BEST_RATES_BEGIN {' '.join(request)}"
    if not answer.path:
        return f"{begin} {answer.status.upper()}\nBEST_RATES_END\n"
    nodes = "".join([f"{exchange}, {currency}\n" for exchange, currency in answer.path.nodes])
    note = " (CACHED)" if answer.status == "cached" else ""
    return f"{begin} {_format_rate(answer.path.rate)}\n{nodes}BEST_RATES_END{note}\n"


def _format_rate(rate: Decimal) -> str:
    """As printf's %g, and in the same style where a double would overflow."""
    return f"{float(rate):g}" if abs(rate.adjusted()) < 300 else f"{_SIX_DIGITS.normalize(rate):e}"
