import tracemalloc
from itertools import chain, pairwise, repeat

import pytest

from routing.engine import loops
from routing.engine.path_memory import LocalMemory
from routing.lines import read_lines
from routing.protocol import converse

AT = "2017-11-01T09:42:23Z"
LATER = "2017-11-01T09:42:24Z"
PRICE = f"{AT} X A B 2 0.4"
ASK = "EXCHANGE_RATE_REQUEST X A X B"
ANSWER = "BEST_RATES_BEGIN X A X B 2\nX, A\nX, B\nBEST_RATES_END\n"


def hear(chunks):
    skipped = {}
    return "".join(converse(read_lines(chunks), skipped.__setitem__)), skipped


def say(*lines):
    return hear(["\n".join(lines).encode()])


def rate(*lines):
    return say(*lines)[0].split()[5]


def triangle(closing, exchange="X"):
    return [f"{AT} X A B 0.1 1", f"{AT} X B C 0.1 1", f"{AT} {exchange} C A {closing} 0.001"]


def test_every_sample_gives_its_output(samples):
    inputs = sorted((samples / "best-rate").glob("*.in"))
    assert inputs
    for path in inputs:
        assert hear([path.read_bytes()])[0].encode() == path.with_suffix(".out").read_bytes(), path.name


@pytest.mark.parametrize(
    ("closing", "expected"),
    [("100", "0.1"), ("100.001", "CYCLE"), ("100.0000000001", "0.1"), ("100.00000000010001", "CYCLE")],
)
def test_a_loop_gains_only_above_the_threshold(closing, expected):
    assert rate(*triangle(closing), ASK) == expected


@pytest.mark.parametrize("closing", ["100", "100.00000000009"])
def test_a_break_even_loop_is_in_no_path(closing):
    answer, _ = say(*triangle(closing, "Y"), "EXCHANGE_RATE_REQUEST X A Y A", ASK)
    assert answer.splitlines() == [
        *["BEST_RATES_BEGIN X A Y A 1", "X, A", "Y, A", "BEST_RATES_END"],
        *["BEST_RATES_BEGIN X A X B 0.1", "X, A", "X, B", "BEST_RATES_END"],
    ]


def test_a_loop_below_the_threshold_hides_none_above_it():
    slight = [f"{AT} X A B 1.0000000000009 0.5", f"{AT} Y B A 1 0.5", f"{AT} X B C 1 0.5"]
    assert rate(*slight, f"{AT} X C A 1 0.5", ASK) == "1"
    assert rate(*slight, f"{AT} X C A 1.0000000000003 0.5", ASK) == "CYCLE"


def test_a_loop_of_many_trades_is_found_far_from_the_request():
    ring = [f"{AT} Y C{one} C{other} 1 0.5" for one, other in pairwise(range(200))]
    assert rate(PRICE, *ring, f"{AT} Y C199 C0 1 0.5", ASK) == "2"
    assert rate(PRICE, *ring, f"{AT} Y C199 C0 1.000001 0.5", ASK) == "CYCLE"


def test_an_unchanged_graph_is_not_searched_for_loops_again(monkeypatch):
    searches = []
    search = loops._raise_heights
    monkeypatch.setattr(loops, "_raise_heights", lambda *args: searches.append(1) or search(*args))
    say(PRICE, ASK, ASK, PRICE, "EXCHANGE_RATE_REQUEST X B X A", f"{LATER} X A B 3 0.1", ASK, ASK)
    assert len(searches) == 2


def test_a_rate_beyond_a_double_is_still_printed():
    chain_of_two = f"{AT} X A M 1.5e300 1e-301", f"{AT} X M B 1e300 1e-301"
    assert rate(*chain_of_two, ASK) == "1.5e+600"
    assert rate(*chain_of_two, "EXCHANGE_RATE_REQUEST X B X A") == "1e-602"


@pytest.mark.parametrize(
    "factors",
    [
        *[
            "-2 0.1",
            "nan 0.1",
            "inf 0.1",
            "2abc 0.1",
            "1_0 0.01",
            "0x2 0.1",
            "\u0662 0.1",
            "2,5 0.1",
            "0 0.1",
        ],
        *[
            "10 0.1",
            "0.1 10",
            "3 0.33333333333333333334",
            "1e999999 1e-9999999",
            "2 1e-400",
            "2",
            "2 0.1 0.1",
        ],
    ],
)
def test_bad_factors_are_skipped(factors):
    answer, skipped = say(PRICE, f"{LATER} X A B {factors}", ASK)
    assert (answer, list(skipped)) == (ANSWER, [2])


def test_the_product_is_taken_in_decimal():
    assert rate(f"{AT} X A B 10 0.09999999999999999999", ASK) == "10"


@pytest.mark.parametrize(
    "time",
    [
        *["2018-02-31T00:00:00Z", "2018-02-01T24:00:00Z", "2018-02-01T00:60:00Z", "2018-02-01T10:00:60Z"],
        *[
            "2018-02-01T00:00:00",
            "2018-02-01",
            "20180201T000000Z",
            "2018-W05-4T00:00:00Z",
            "2018-02-01T00:00Z",
        ],
        *["2018-02-01_00:00:00Z", "2018-02-01T00:00:00+0100", "2018-02-01T00:00:00+00:99"],
        *["2018-02-01T00:00:00,5Z", "2018-02-01T00:00:00+24:00", "9999-12-31T23:59:60-23:00"],
    ],
)
def test_bad_times_are_skipped(time):
    answer, skipped = say(PRICE, f"{time} X A B 3 0.1", ASK)
    assert answer == ANSWER
    assert "RFC 3339" in skipped[2]


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ("2017-11-01T09:42:23Z", "2017-11-01T09:42:23.000000001Z"),
        ("2017-11-01T09:42:23.25Z", "2017-11-01T09:42:23.3Z"),
        ("2017-11-01T10:00:00+02:00", "2017-11-01T09:00:00-00:00"),
        ("2016-12-31T23:59:59.5Z", "2016-12-31T15:59:60-08:00"),
        ("2016-12-31T23:59:60Z", "2017-01-01T00:00:00Z"),
    ],
)
def test_the_later_price_wins_in_either_order_and_direction(earlier, later):
    lines = f"{earlier} X A B 2 0.1", f"{later} X B A 0.1 3"
    assert rate(*lines, ASK) == rate(*reversed(lines), ASK) == "3"


def test_other_bad_lines_are_skipped_with_their_numbers():
    bad = [f"{AT} X A B 3 0.1", f"{AT} X A A 0.5 0.5", ASK.lower(), f"{ASK} X", "EXCHANGE_RATE_REQUEST"]
    answer, skipped = say(PRICE, "", *bad, ASK)
    assert (answer, list(skipped)) == (ANSWER, [3, 4, 5, 6, 7])


@pytest.mark.parametrize("chunk_bytes", [1, 1000])
@pytest.mark.parametrize(
    "data",
    [
        f"\ufeff{PRICE}\r\n\r\n \t\r\n\ufeff{ASK}\r\n".encode(),
        f"{PRICE}\n{ASK}".replace(" ", " \t\xa0").encode(),
        b"\xff\xfe\x00\x80 junk\n\xc3\n" + f"{PRICE}\n{ASK}\n".encode(),
        f"\ufeff{PRICE}\r\n{ASK}\r\n".encode("utf-16-le"),
        f"\ufeff{PRICE}\r\n{ASK}\r\n".encode("utf-16-be"),
    ],
    ids=["marks and CRLF", "other spaces", "not UTF-8", "UTF-16 LE", "UTF-16 BE"],
)
def test_how_a_file_was_saved_changes_nothing(data, chunk_bytes):
    assert hear(data[at : at + chunk_bytes] for at in range(0, len(data), chunk_bytes))[0] == ANSWER


def test_an_overlong_line_is_skipped_whole_in_bounded_memory():
    padded = chain([f"{LATER} X A B 3 0.1".encode()], repeat(b" " * 65_536, 500))
    tracemalloc.start()
    answer, skipped = hear(chain([f"{PRICE}\n".encode()], padded, [f"\n{ASK}".encode()]))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (answer, list(skipped)) == (ANSWER, [2])
    assert peak < 2**20


def test_the_request_answered_longest_ago_is_forgotten_first():
    memory = LocalMemory(capacity=2)
    for request in "abac":
        memory.remember(request, request.upper())
    assert [memory.recall(request) for request in "abc"] == ["A", None, "C"]
