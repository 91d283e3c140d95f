"""The long run: FIX_KILLS=200 bin/test tests/fix/process/test_kills.py -n0 -s"""

import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from positions.models import Fill
from tests.fix.fault_trader import FixTrader
from tests.fix.processes import GatewayProcess
from tests.nodes import eventually
from tests.support import apply_settings

pytestmark = pytest.mark.slow


def stored_fills():
    rows = Fill.objects.values_list("exec_id", "buy_amt", "buy_ccy")
    return sorted((name, int(amount) * (1 if bought == "EUR" else -1)) for name, amount, bought in rows)


def test_a_gateway_that_is_killed_at_any_point_lets_nothing_out_and_counts_each_fill_once(api, tmp_path):
    seed, stop = int(os.environ.get("CHAOS_SEED", "1")), threading.Event()
    chance, trader, gateway = random.Random(seed), FixTrader(seed), GatewayProcess(tmp_path)
    pool, venue = trader.settings()
    apply_settings(pool, venues=[venue])
    gateway.start()
    try:
        with ThreadPoolExecutor(1) as threads:
            trading = threads.submit(trader.trade_until, stop)
            try:
                for _ in range(int(os.environ.get("FIX_KILLS", "4"))):
                    goal = trader.seen["steps"] + 15
                    eventually(lambda goal=goal: trading.done() or trader.seen["steps"] >= goal)
                    time.sleep(chance.uniform(0, 0.1))
                    gateway.kill()
                    gateway.start()
            finally:
                stop.set()
            trading.result()
        print(dict(trader.seen), "fills:", len(trader.fills))
        trader.assert_books_agree(api, stored_fills)
    finally:
        gateway.kill()
    assert "Traceback" not in gateway.output.read_text()
