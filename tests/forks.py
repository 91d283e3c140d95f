"""Copies of the test process on the same servers, to race and to kill."""

import multiprocessing
import os
import re
import signal
from itertools import count

from django.db import connection
from django.db.backends.base.base import BaseDatabaseWrapper

from common.postgres import statements
from positions.runtime import functions

_fork = multiprocessing.get_context("fork")


def _start(target, *arguments):
    # A child must not inherit a connection, nor a pool without its threads.
    connection.close()
    connection.close_pool()
    # A daemon, or pytest would never exit after a test has given up on it.
    process = _fork.Process(target=target, args=arguments, daemon=True)
    process.start()
    return process


def at_once(*actions):
    """Run each in a process of its own, all from the same moment. Returns their results."""
    start, results = _fork.Barrier(len(actions)), _fork.Queue()

    def run(index):
        start.wait()
        try:
            results.put((index, actions[index]()))
        except Exception as error:
            results.put((index, error))

    processes = [_start(run, index) for index in range(len(actions))]
    try:
        found = dict(results.get(timeout=120) for _ in processes)
    finally:
        for process in processes:
            process.join(5)
            process.kill()
    for result in found.values():
        if isinstance(result, Exception):
            raise result
    return [found[index] for index in range(len(actions))]


def killed_at(step, action):
    """Run until just before write number `step` to either server, then kill -9. False if it got through."""

    def run():
        steps = count()

        def pause():
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        def before(function):
            return lambda *arguments: (pause(), function(*arguments))[1]

        def before_sql(execute, sql, *more):
            if re.search(r"\b(INSERT|UPDATE|DELETE)\b", sql) and "PREPARE" not in sql:
                pause()
            return execute(sql, *more)

        def before_statements(session, sql, send=statements._send):
            if re.search(rb"EXECUTE (add|write)_fills", sql):
                pause()
            return send(session, sql)

        statements._send = before_statements
        functions.change = before(functions.change)
        BaseDatabaseWrapper.commit = before(BaseDatabaseWrapper.commit)
        with connection.execute_wrapper(before_sql):
            action()

    process = _start(run)
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0
