import asyncio
import threading

import pytest

from common.concurrency import event_loop


def test_a_plain_function_waits_while_the_loop_goes_on():
    async def both():
        turn = asyncio.Event()
        waiting = event_loop.run(lambda: (event_loop.wait(turn.wait()), threading.get_ident()))
        return await asyncio.gather(waiting, event_loop.run(turn.set))

    assert asyncio.run(both()) == [(True, threading.get_ident()), None]


def test_what_blocks_is_done_in_a_thread_only_inside_a_loop():
    where = event_loop.blocking(threading.get_ident)
    assert where() == threading.get_ident()
    assert asyncio.run(event_loop.run(where)) != threading.get_ident()


def test_an_error_reaches_the_task():
    with pytest.raises(ZeroDivisionError):
        asyncio.run(event_loop.run(event_loop.blocking(lambda: 1 / 0)))


def test_a_time_out_ends_the_function_where_it_waits():
    steps, go_on = [], threading.Event()

    def stuck():
        try:
            event_loop.blocking(go_on.wait)()
            steps.append("went on")
        finally:
            steps.append("cleaned up")

    async def impatient():
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.01):
                await event_loop.run(stuck)
        go_on.set()
        return await event_loop.run(lambda: "the next")

    assert asyncio.run(impatient()) == "the next"
    assert steps == ["cleaned up"]
