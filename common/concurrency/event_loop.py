"""Runs plain functions in a task of an event loop, so that one rule serves threads and the FIX gateway.

The function runs in a greenlet. Where it would wait, it hands the waiting to its task, and the loop goes on.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from functools import partial, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

from greenlet import getcurrent, greenlet

from common.concurrency.threads import Threads

P = ParamSpec("P")
T = TypeVar("T")

_threads = Threads("beside the event loop", 16)


class _Ended(NamedTuple):
    result: Any
    error: BaseException | None = None


class _Runner(greenlet):
    """Used again and again, since a new one needs a new stack."""

    def run(self, work: Callable[[], object]) -> None:
        while True:
            work = self.parent.switch(_end_of(work))


class _Thread(threading.local):
    def __init__(self) -> None:
        self.idle: list[_Runner] = []


_thread = _Thread()


async def run(function: Callable[..., T], *arguments: Any) -> T:
    """Whatever the function waits for must go through `wait`, or be marked as `blocking`."""
    runner = _thread.idle.pop() if _thread.idle else _Runner()
    step = runner.switch(partial(function, *arguments))
    while not isinstance(step, _Ended):
        try:
            result = await step
        except BaseException as error:
            step = runner.throw(error)
        else:
            step = runner.switch(result)
    _thread.idle.append(runner)
    if step.error:
        raise step.error
    return step.result


def is_current() -> bool:
    """Whether the caller is inside `run`."""
    return isinstance(getcurrent(), _Runner)


def wait(awaitable: Awaitable[T]) -> T:
    """As `await`, for a caller inside `run`."""
    return getcurrent().parent.switch(awaitable)


def blocking(function: Callable[P, T]) -> Callable[P, T]:
    """Inside `run`, it is called in another thread. That goes on if its caller is cancelled."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_current():
            return function(*args, **kwargs)
        return wait(asyncio.wrap_future(_threads.start(partial(function, *args, **kwargs))))

    return call


def _end_of(work: Callable[[], object]) -> _Ended:
    try:
        return _Ended(work())
    except (Exception, asyncio.CancelledError) as error:
        return _Ended(None, error)
