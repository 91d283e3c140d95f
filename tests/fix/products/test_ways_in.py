"""Swaps on the real servers: through the gateway, by drop copy, from a log, and by `fix check`."""

from datetime import timedelta

import pytest

from common.redis import client
from positions import calendar, tasks
from positions.models import Fill
from positions.recovery import reconciliation
from tests.fix.process.test_drop_copy import copying, settle  # noqa: F401
from tests.fix.stage import ORDER, frame, report, soon
from tests.fix.test_recorded_sessions import check
from tests.support import apply_settings, group, run

pytestmark = pytest.mark.slow

FILL = "11=A 37=V1 17=E1 150=F 39=2 32=900 14=900 31=1 194=1 641=0.002"
LEGS = [("E1", "USD", 900, 900), ("far", "EUR", 900, pytest.approx(901.8))]


def day(ahead):
    return f"{calendar.today() + timedelta(ahead):%Y%m%d}"


def swap():
    return f"40=G 64={day(9)} 193={day(40)} 640=1.002"


def booked():
    rows = Fill.objects.filter(validity=True).order_by("settle_date")
    return [
        ("far" if row.near_id else row.exec_id, row.buy_ccy, row.buy_amt, float(row.sell_amt)) for row in rows
    ]


def log_of(*messages):
    lines = (
        frame(kind, text, number, header="49=T 56=V" if kind in ("D", "R", "AJ") else "49=V 56=T")
        for number, (kind, text) in enumerate(messages, 2)
    )
    return [line.decode().replace("\x01", "|") for line in lines]


@pytest.fixture
def pair(stage):
    stage.define()
    apply_settings(group(all_dates=True))
    return stage.start().log_on()


def test_a_swap_is_reserved_again_after_redis_has_lost_it(stage, pair):
    pair.order("A", 900, swap())
    pair.ack("A")
    before = stage.api.position()["usage"]
    assert before[0]["peak_date"].replace("-", "") == day(9)
    client().flushall()
    tasks.keep_in_step()
    soon(lambda: not stage.api.get("pools/trader/").json()["resync_required"])
    assert stage.api.position()["usage"] == before
    pair.report(FILL.replace("37=V1", "37=VA"))
    assert (booked(), stage.api.position()["measures"]["pending"]) == (LEGS, "0.00")
    assert reconciliation.differences() == []


def test_a_malformed_swap_blocks_only_itself(stage, pair):
    texts = ("11=A 38=1", f"11=B 38=1 {swap()} 193={day(9)}", "11=C 38=2")
    pair.trader.socket.sendall(b"".join(pair.trader.frame("D", f"{ORDER} {text}") for text in texts))
    _, test, _ = (pair.venue.take(kind) for kind in "D1D")
    assert pair.answer(test).get("58").startswith("INVALID_ORDER: 193 (SettlDate2)")
    assert stage.held() == (3, 0)


def test_taking_a_quote_is_checked_against_the_limits(stage, pair):
    pair.passes("R", "131=R 146=1 55=EUR/USD")
    pair.says("S", "131=R 117=Q 55=EUR/USD 133=1 135=1001")
    told = pair.blocked("AJ", "693=1 694=1 117=Q 11=A 54=1")
    assert (told.msg_type, told.get("39"), told.get("58")[:8]) == ("8", "8", "DOWNSIDE")
    pair.passes("AJ", "693=2 694=1 117=Q 11=B 54=1 38=1000")
    assert stage.held() == (1000, 0)


def test_an_unbooked_swap_is_booked_only_with_both_legs(stage, pair):
    pair.order("A", 900, swap())
    pair.report(FILL.replace("641=0.002", ""))
    (row,) = stage.api.listed("fix/unbooked-fills", open=True)
    near = {"buy_ccy": "USD", "buy_amt": "900", "sell_ccy": "EUR", "sell_amt": "900"}
    far = {"settle_date": calendar.today() + timedelta(40), "buy_amt": "900", "sell_amt": "901.8"}
    replies = [
        stage.api.post(f"fix/unbooked-fills/{row['id']}/book/", {"reason": "seen", "fill": fill})
        for fill in (near, near | {"far": far})
    ]
    assert ([reply.status_code for reply in replies], booked()) == ([400, 200], LEGS)


def test_a_drop_copy_books_and_busts_both_legs(stage, copying):  # noqa: F811
    venue = copying.start(venue={"far_price_tag": 6160})
    venue.send("8", report(f"128=T {FILL} {swap()} 641= 6160=1.002"))
    settle(venue)
    assert booked() == LEGS
    venue.send("8", report("128=T 37=V1 150=H 19=E1 40=G"))
    settle(venue)
    assert booked() == []


def test_a_log_gives_the_same_fills_and_its_check_shows_the_swaps_sides(stage, tmp_path):
    stage.define()
    lines = log_of(
        ("R", f"131=R 146=1 55=EUR/USD 38=900 {swap()}"),
        ("S", "131=R 117=Q 55=EUR/USD 132=1"),
        ("AJ", "693=1 694=1 117=Q 11=A 54=1"),
        ("8", report(f"{FILL} 12=0.5 13=3 479=USD")),
    )
    status, said = check(tmp_path, lines)
    assert (status, "The first swap buys 900 USD for 900 EUR, and on" in said) == (0, True)
    status, said = check(tmp_path, [line.replace("|31=1|", "|31=0.002|") for line in lines])
    assert (status, 'set "swap_prices": "points"' in said) == (1, True)

    run("fills", "import", tmp_path / "log", "--spot-only")
    assert booked() == []
    (tmp_path / "log").write_text("\n".join(lines))
    assert "1 new" in run("fills", "import", tmp_path / "log", "--fees")
    assert "0 new, 1 known" in run("fills", "import", tmp_path / "log", "--fees")
    assert booked() == [("E1", "USD", 899.5, 900), LEGS[1]]
    (tmp_path / "log").write_text(*log_of(("8", report("37=V1 150=H 19=E1 40=G"))))
    run("fills", "import", tmp_path / "log")
    assert booked() == []
