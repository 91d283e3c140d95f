"""The long run: FIX_FUZZ_EXAMPLES=1000000 FIX_FUZZ_SEED=2 bin/test tests/fix/test_framing.py -n0"""

import os
import random
from collections import Counter

import pytest
import simplefix

from common.errors import Refused
from fix.directory import Directory
from fix.execution_reports import Dialect
from fix.inline.kill_switch import Stop
from fix.inline.live_orders import LiveOrders, State
from fix.inline.session import PASSING, Session, SessionRules, Verdict
from fix.protocol.framing import Framer
from fix.protocol.messages import Garbled, Message
from fix.trades import Trade
from positions.rules.orders.reasons import Reason
from tests.fix.stage import ORDER, frame, message

NESTED = frame("D", f"{ORDER} 11=inner 38=999").decode()
STREAM = [
    frame("A", "98=0 108=30", more=[("95", 5), ("96", "a\x01=\xff\x00")]),
    frame("D", f"{ORDER} 11=A 38=100", 2, more=[("212", len(NESTED)), ("213", NESTED)]),
    frame("D", f"{ORDER} 11=B 38=100 453=2", 3, "FIX.4.2", more=[("448", "x"), ("448", "y=z")]),
    frame("0", "", 4, "FIXT.1.1"),
]
EXAMPLES = int(os.environ.get("FIX_FUZZ_EXAMPLES", "5000"))
DECIMALS = {"EUR": 2, "USD": 2, "JPY": 0}


@pytest.fixture
def chance():
    return random.Random(int(os.environ.get("FIX_FUZZ_SEED", "1")))


def sealed(body):
    data = b"8=FIX.4.4\x019=%d\x01%s" % (len(body), body)
    return data + b"10=%03d\x01" % (sum(data) % 256)


def read(*pieces):
    framer, found = Framer(4096), []
    for piece in pieces:
        framer.feed(piece)
        while some := framer.take():
            found += some
    return found


def test_a_stream_split_at_any_byte_gives_the_same_messages():
    data = b"".join(STREAM)
    for cut in range(len(data)):
        assert [one.raw for one in read(data[:cut], data[cut:])] == STREAM
    assert [one.raw for one in read(*(bytes([byte]) for byte in data))] == STREAM


def test_a_message_in_a_data_field_is_only_data():
    logon, order, grouped, _ = read(*STREAM)
    assert (logon.get("96"), order.get("213")) == ("a\x01=\xff\x00", NESTED)
    assert (order.get("11"), order.get("38"), order.repeated) == ("A", "100", set())
    assert (grouped.get("448"), grouped.repeated) == ("x", {"448"})


def test_another_parser_reads_and_writes_the_same_bytes():
    for data in STREAM[:2] + STREAM[3:]:
        parser = simplefix.FixParser()
        parser.append_buffer(data)
        theirs = parser.get_message()
        assert {tag.decode(): value.decode("latin-1") for tag, value in theirs.pairs} == Message(data).fields
        assert theirs.encode() == data


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1\r\n", "must start with"),
        (b"8=FIX.3.0\x019=5\x01", "must start with"),
        (b"8=FIX.4.4\x019=-5\x01", "must start with"),
        (b"8=FIX.4.4\x019=" + b"1" * 10, "must start with"),
        (b"8=FIX.4.4\x019=5000\x01", "5,024 bytes is above the limit of 4,096"),
        (STREAM[3][:-4] + b"999\x01", "CheckSum .* is wrong"),
        (STREAM[3].replace(b"49=T", b"49=TT"), "does not lead to"),
        (sealed(b"34=1\x0135=0\x01"), "third field"),
        (sealed(b"35=0\x01"), "MsgSeqNum"),
        (sealed(b"35=0\x0134=1\x0135=D\x01"), "35 is repeated"),
        (sealed(b"35=0\x0134=1\x0110=000\x01" + STREAM[2]), "is repeated"),
        (sealed(b"35=D\x0134=1\x01038=5\x01"), "does not start with a tag"),
        (sealed(b"35=D\x0134=1\x01\x01"), "does not start with a tag"),
        (sealed(b"35=A\x0134=1\x0195=x\x0196=secret\x01"), "is no number"),
        (sealed(b"35=A\x0134=1\x0195=3\x0196=secret\x01"), "where its length says"),
        (sealed(b"35=A\x0134=1\x0195=13\x0196=secret\x01"), "runs into"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_garbled_input_is_named_once_the_good_messages_are_taken(data, cause):
    framer = Framer(4096)
    framer.feed(STREAM[3] + data)
    assert [one.raw for one in framer.take()] == [STREAM[3]]
    with pytest.raises(Garbled, match=cause) as raised:
        framer.take()
    assert "secret" not in str(raised.value)


def damaged(chance, data):
    data = bytearray(data)
    for _ in range(chance.randint(0, 3)):
        at = chance.randrange(len(data) + 1)
        piece = chance.choice(
            [b"", b"\x01", b"=", b"0", b"95=9\x01", b"10=", chance.randbytes(2), data[at // 2 : at]]
        )
        data[at : at + chance.randint(0, 3)] = piece
    return bytes(data)


def test_fuzzed_bytes_give_their_own_messages_or_are_garbled(chance):
    seen = Counter()
    for _ in range(EXAMPLES):
        sample = chance.choice(STREAM)
        # Half are sealed again, or the checksum would keep all damage from the parser.
        body = sample[sample.index(b"35=") : -7]
        data = (sealed(damaged(chance, body)) if chance.random() < 0.5 else damaged(chance, sample)) + STREAM[
            3
        ]
        cut, outcomes = chance.randrange(len(data)), []
        for pieces in ([data], [data[:cut], data[cut:]]):
            try:
                outcomes.append(b"".join(one.raw for one in read(*pieces)))
                assert data.startswith(outcomes[-1])
            except Garbled:
                outcomes.append(None)
        assert outcomes[0] == outcomes[1]
        seen[outcomes[0] is None] += 1
    assert min(seen[True], seen[False]) > EXAMPLES / 10


IDS = ["A", "B", "C", "D", "E", "F", "G", "H"]
NUMBERS = ["0", "1", "2", "50", "100", "1.5"]
ODD = ["", "-1", "1e99", "9" * 70, "NaN", "\xb2", "\x00", "Y", "EUR", "20300101", "1" * 5000, "0.000000001"]
USUAL = {
    **dict.fromkeys(["11", "41", "37", "379", "17", "19"], IDS),
    **dict.fromkeys(["38", "152", "44", "32", "31", "14", "6", "45", "7", "16", "36"], NUMBERS),
    **{"150": "0458FGHDEI", "39": "012348C6E5", "54": "12", "40": "1223", "15": ["EUR", "USD"], "43": "NNY"},
    **{"55": ["EUR/USD", "USDJPY"], "48": ["EUR/USD"], "434": "12", "102": "01", "372": "DG1", "123": "YN"},
    **{"75": ["20300101"], "64": ["20300103"], "112": IDS, "141": "YN"},
}
RARE = {"152", "48", "43", "15", "64", "141"}


def fuzzed(chance, kinds, number):
    pairs = [
        (tag, chance.choice(ODD if chance.random() < 0.02 else values))
        for tag, values in USUAL.items()
        if chance.random() < (0.1 if tag in RARE else 0.9)
    ]
    return message(chance.choice(kinds), "", number, more=pairs)


def test_fuzzed_fields_never_break_a_session_or_let_an_order_out_unasked(chance):
    seen = Counter()
    for _ in range(EXAMPLES // 40):
        orders = LiveOrders(State("trader", 1, is_doubtful=chance.random() < 0.3))
        session = Session(message("A"), orders, SessionRules(Dialect(), DECIMALS, chance.random() < 0.5))
        session.to_trader(message("A"))
        forwarded = set()
        for number in range(2, 22):
            (step,) = session.screen([sent := fuzzed(chance, "DDDGGF0E", chance.choice([number, 2]))])
            if step.asked and chance.random() < 0.3:
                session.take_verdicts([step], [Verdict([Reason("DOWNSIDE")])])
            (out,) = read_any(session.to_venue([step]))
            assert out.number == sent.number
            if out.msg_type not in PASSING:
                assert (out.raw, bool(step.asked), sent.is_replay) == (sent.raw, True, False)
                assert sent.get("11") not in forwarded
                forwarded.add(sent.get("11"))
            answer = fuzzed(chance, ["8", "8", "8", "9", "3", "j", "2", "4", "AE", "A"], number)
            if out.msg_type == "1":
                answer = message("0", f"112={out.get('112')}", number)
            for traded in session.trades_in(answer):
                try:
                    Trade("V", "T", "trader", answer.raw, overlay=traded.overlay).read(
                        Directory(decimals=DECIMALS)
                    )
                    seen["read"] += 1
                except Refused:
                    seen["refused"] += 1
            (told,) = read_any(session.to_trader(answer))
            assert told.number == number
            seen[out.msg_type] += 1
        assert len(read_any(Stop(session, mass_cancel=False).to_venue())) >= len(orders)
    assert min(seen[name] for name in ("read", "refused", "D", "G", "1")) > 0


def read_any(data):
    framer = Framer(2**20)
    framer.feed(data)
    return framer.take()
