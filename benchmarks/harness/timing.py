import time
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from statistics import median, quantiles
from typing import Any

# What to call, and where its arguments come from. They are made outside the timed part.
Contender = tuple[Callable[[Any], object], Iterator[Any]]


def in_turns(contenders: Mapping[str, Contender], **options: Any) -> list[float]:
    """The medians of `times_in_turns`."""
    return [median(found) for found in times_in_turns(contenders, **options)]


def times_in_turns(
    contenders: Mapping[str, Contender], *, rounds: int, calls: int, pause_seconds: float = 0
) -> list[list[float]]:
    """Prints and returns each one's times in µs. Taking turns, all meet the same noise."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, (call, arguments) in contenders.items():
            for argument in list(islice(arguments, calls)):
                if pause_seconds:
                    time.sleep(pause_seconds)
                started = time.perf_counter()
                call(argument)
                times[name].append((time.perf_counter() - started) * 1e6)
    for name, found in times.items():
        del found[:calls]  # The first round warms up.
        print(f"  {name:44} median {median(found):8.1f} µs   p99 {p99(found):8.1f} µs")
    return list(times.values())


def p99(times: list[float]) -> float:
    return quantiles(times, n=100)[-1]
