"""The meaning of messages and the states of a session, without sockets or servers."""

from datetime import date
from decimal import Decimal

import pytest

from fix.execution_reports import Dialect, Instrument
from fix.inline import order_transfer
from fix.inline import session as sessions
from fix.inline.kill_switch import Stop, id_after
from fix.inline.live_orders import LiveOrders, PendingEvent, State
from fix.inline.order_transfer import StoredOrders
from fix.inline.session import Session, SessionRules, Verdict
from fix.protocol.framing import Framer
from fix.protocol.messages import Message
from positions.rules.orders.reasons import Reason
from tests.fix.stage import ORDER, message

DIALECT = Dialect({"4001": Instrument("EUR/USD", Decimal(10_000)), "4004": Instrument("USD/JPY")})


def split(data):
    framer = Framer(2**20)
    framer.feed(data)
    return framer.take()


class Talk:
    """A session in which every order that is asked for is accepted."""

    def __init__(self, orders=None, first_in=1, first_out=1, *, silently=False, logon=""):
        self.orders = LiveOrders(State("trader")) if orders is None else orders
        self.orders.state.logon_id += 1
        rules = SessionRules(DIALECT, {"EUR": 2, "USD": 2, "JPY": 0}, silently)
        self.session = Session(message("A", "", first_out), self.orders, rules)
        self.next_in, self.next_out = first_in, first_out + 1
        self.hear("A", logon)

    def send(self, kind, text="", number=None, more=(), refuse=None):
        self.next_out += number is None
        (self.step,) = self.session.screen([message(kind, text, number or self.next_out - 1, more=more)])
        if refuse:
            self.session.take_verdicts([self.step], [Verdict([Reason(refuse)])])
        return Message(self.session.to_venue([self.step]))

    def order(self, text, **options):
        return self.send("D", f"{ORDER} 11=A 38=100 {text}", **options)

    def hear(self, kind, text="", number=None):
        self.next_in += number is None
        return Message(self.session.to_trader(message(kind, text, number or self.next_in - 1)))

    def answer(self, test):
        return self.hear("0", f"112={test.get('112')}")

    def again(self, skipped=0, **options):
        """The next connection, after a restart. The venue has sent `skipped` messages meanwhile."""
        orders = order_transfer.decode(order_transfer.encode(self.orders))
        return Talk(orders, self.next_in + skipped, self.next_out, **options)

    @property
    def pending_events(self):
        return [(pending.order_id, pending.event) for pending in self.orders.state.pending_events]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", ("EUR/USD", "buy", "EUR", 100, 1)),
        ("55=eurusd 54=2 44=1.10", ("EUR/USD", "sell", "EUR", 100, Decimal("1.1"))),
        ("15=USD", ("EUR/USD", "buy", "USD", 100, 1)),
        ("38= 152=50", ("EUR/USD", "sell", "USD", 50, 1)),
        ("55= 48=4001 38=1.5", ("EUR/USD", "buy", "EUR", 15_000, 1)),
        ("55=[N/A] 48=4001 38=1", ("EUR/USD", "buy", "EUR", 10_000, 1)),
        *((f"40={kind} 99=1.2", ("EUR/USD", "buy", "EUR", 100, None)) for kind in "13P"),
        ("40=4 99=1.2 44=1.25", ("EUR/USD", "buy", "EUR", 100, Decimal("1.25"))),
        ("38= 152=50 15=USD", ("EUR/USD", "sell", "USD", 50, 1)),
        ("38=50 231=100000", ("EUR/USD", "buy", "EUR", 5_000_000, 1)),
        ("38=0.0122549019", ("EUR/USD", "buy", "EUR", Decimal("0.01225491"), 1)),
    ],
)
def test_an_order_is_read_in_the_terms_of_the_check(text, expected):
    talk = Talk()
    assert talk.order(text).msg_type == "D"
    asked, version = talk.step.asked, talk.step.version
    assert (asked.symbol, asked.side, asked.currency, version.quantity, version.price) == expected


@pytest.mark.parametrize(
    ("text", "why"),
    [
        *((text, "UNSUPPORTED") for text in ("167=OPT", "167=PERP", "167=PERPSWAP")),
        *((text, "INVALID_ORDER: 193") for text in ("40=G", "167=FXSWAP", "192=5")),
        ("555=2", "INVALID_ORDER: 555"),
        *((text, "UNSUPPORTED") for text in ("200=203001", "202=1.1", "461=OCXXXX")),
        *((text, "UNKNOWN_SYMBOL") for text in ("55=", "55=XAU/EUR", "48=9", "48=4004")),
        *((text, "INVALID_ORDER: 38") for text in ("38=0", "38=-1", "38=1,000", "38=1e16", "38=0.000000001")),
        *((text, "INVALID_ORDER: either") for text in ("38=", "152=5")),
        *((text, "INVALID_ORDER: 44") for text in ("44=", "44=NaN", "44=0")),
        ("15=JPY", "INVALID_ORDER: 15"),
        ("54=8", "INVALID_ORDER: 54"),
        ("63=6", "INVALID_ORDER: 64"),
        ("64=20301301", "INVALID_ORDER: 64"),
        ("11=", "INVALID_ORDER: 11"),
        ("11=" + "x" * 101, "INVALID_ORDER: 11"),
        ("43=Y", "REPLAYED"),
        ("97=Y", "REPLAYED"),
    ],
)
def test_an_order_that_cannot_be_checked_is_blocked_with_the_cause(text, why):
    talk = Talk()
    assert talk.answer(talk.order(text)).get("58").startswith(why)
    assert len(talk.orders) == 0


@pytest.mark.parametrize("tag", ["11", "38", "44", "54", "55", "40"])
def test_an_order_that_repeats_a_tag_of_the_check_is_blocked(tag):
    talk = Talk()
    assert talk.answer(talk.order("", more=[(tag, "2")])).get("58") == f"INVALID_ORDER: tag {tag} is repeated"


@pytest.mark.parametrize("kind", ["E", "S", "i", "s", "AE", "U6", "n", "CA"])
def test_only_listed_types_pass(kind):
    talk = Talk()
    told = talk.answer(talk.send(kind, "11=A"))
    assert (told.msg_type, told.only(["45", "372", "380"])) == ("j", {"45": "2", "372": kind, "380": "3"})


def test_a_replace_keeps_what_it_leaves_out():
    talk = Talk()
    talk.order("55=4001 54=2 38=3 44=1.2 64=20300107")
    for text, expected in [
        ("38=4", (40_000, "1.2")),
        ("44=1.3", (40_000, "1.3")),
        ("40=1", (40_000, "None")),
    ]:
        talk.send("G", f"11=R{talk.next_out} 41=A {text}")
        asked, version = talk.step.asked, talk.step.version
        assert (asked.symbol, asked.side, asked.settle_date) == ("EUR/USD", "sell", date(2030, 1, 7))
        assert (version.quantity, str(version.price)) == expected


def test_a_replace_whose_two_ids_name_two_orders_is_blocked():
    talk = Talk()
    for name in "AB":
        talk.order(f"11={name}")
        talk.hear("8", f"11={name} 37=V{name} 150=0 39=0")
    assert talk.send("G", "11=C 41=A 37=VB 38=1").msg_type == "1"


def test_the_stand_in_has_the_orders_header_and_nothing_of_its_body():
    test = Talk().order("50=desk 57=sub 115=fund 43=Y 122=20300101-00:00:00")
    assert test.fields.keys() == {
        "8",
        "9",
        "35",
        "49",
        "50",
        "56",
        "57",
        "115",
        "34",
        "43",
        "52",
        "122",
        "112",
        "10",
    }


def test_a_heartbeat_that_answers_the_traders_own_test_passes():
    talk = Talk()
    talk.order("", refuse="DOWNSIDE")
    assert [talk.hear("0", text).msg_type for text in ("", "112=2", "112=RF00000000-2")] == ["0"] * 3


def test_the_resend_of_a_blocked_order_keeps_its_reason():
    talk = Talk()
    talk.order("", refuse="DOWNSIDE")
    assert talk.answer(talk.order("43=Y", number=2)).get("58") == "DOWNSIDE"


def test_a_gap_fill_over_a_rejection_brings_the_rejection_again():
    talk = Talk()
    talk.hear("0")
    first = talk.answer(talk.order("", refuse="DOWNSIDE"))
    resent = split(talk.session.to_trader(message("4", "43=Y 123=Y 36=6", 2)))
    assert [(one.msg_type, one.number, one.get("36")) for one in resent] == [
        ("4", 2, "3"),
        ("8", 3, ""),
        ("4", 4, "6"),
    ]
    assert resent[1].only(["43", "17", "58"]) == first.only(["17", "58"]) | {"43": "Y"}


def test_an_original_that_follows_its_resend_is_blocked_too():
    talk = Talk()
    assert [talk.order("43=Y", number=2).msg_type, talk.order("", number=2).msg_type] == ["1", "1"]


@pytest.mark.parametrize(
    ("asked", "named", "number", "is_freed"),
    [
        ("7=2 16=0", False, 2, True),
        ("7=2 16=2", False, 2, True),
        ("7=3 16=0", False, 2, False),
        ("", False, 2, False),
        ("7=2 16=0", True, 2, False),
        ("7=2 16=0", False, 9, False),
    ],
)
def test_a_replay_frees_only_what_the_venue_asked_for_and_never_named(asked, named, number, is_freed):
    talk = Talk()
    talk.order("")
    if named:
        talk.hear("8", "11=A 37=V 150=0 39=0")
    talk = talk.again()
    if asked:
        talk.hear("2", asked)
    test = talk.order("43=Y", number=number)
    assert talk.pending_events == []
    told = talk.answer(test)
    assert talk.pending_events == ([("A", "rejected")] if is_freed else [])
    assert (told.get("150"), told.get("39")) == ("8", "8" if is_freed else "0" if named else "A")


@pytest.mark.parametrize(
    ("between", "reject", "is_freed"),
    [
        (None, "45=2", True),
        (None, "379=A 372=D", True),
        (None, "45=2 372=F", False),
        (None, "45=3", False),
        (("0", "", 2), "45=2", False),
        (("D", f"{ORDER} 11=A 38=100 43=Y", 2), "45=2", False),
    ],
)
def test_a_reject_ends_the_order_only_if_that_number_can_be_nothing_else(between, reject, is_freed):
    talk = Talk()
    talk.order("")
    if between:
        talk.send(*between)
    talk.hear("j", reject)
    assert bool(talk.pending_events) == is_freed


def test_a_number_from_before_a_reset_ends_nothing():
    talk = Talk()
    talk.order("")
    talk = Talk(talk.orders, logon="141=Y")
    talk.hear("3", "45=2")
    assert talk.pending_events == []


def test_a_cancel_under_the_id_of_another_order_ends_only_its_target():
    talk = Talk()
    talk.order("")
    talk.order("11=B")
    talk.send("F", "11=B 41=A")
    for _ in range(2):
        talk.hear("8", "11=B 41=A 150=4 39=4")
    assert talk.pending_events == [("A", "canceled")]


@pytest.mark.parametrize(
    "text",
    ["150=6 39=6", "150=E 39=E", "150=A 39=A", "150=9 39=9", "150=8 39=0 103=6", "11=C 41=A 150=8 39=8"],
)
def test_a_report_that_is_no_end_frees_nothing(text):
    talk = Talk()
    talk.order("")
    talk.hear("8", f"11=A {text}")
    assert (talk.pending_events, len(talk.orders)) == ([], 1)


@pytest.mark.parametrize(("in_force", "pending_events"), [("0", [("A", "expired")]), ("1", [])])
def test_done_for_the_day_ends_only_a_day_order(in_force, pending_events):
    talk = Talk()
    talk.order(f"59={in_force}")
    talk.hear("8", "11=A 150=3 39=3")
    assert talk.pending_events == pending_events


@pytest.mark.parametrize(("kind", "text"), [("9", "11=C 41=A 434=1 102=1 39=8"), ("8", "11=A 150=I 39=8")])
def test_unknown_to_the_venue_frees_only_an_order_that_an_earlier_connection_lost(kind, text):
    talk = Talk()
    talk.order("")
    talk.hear(kind, text)
    missing, talk = talk.next_in, talk.again(skipped=1)
    talk.hear(kind, text)
    assert talk.pending_events == []
    talk.hear("4", f"43=Y 123=Y 36={missing + 1}", missing)
    talk.hear(kind, text)
    assert talk.pending_events == [("A", "rejected")]


def test_the_refusal_of_a_second_use_of_an_id_does_not_end_the_first():
    talk = Talk()
    talk.order("")
    talk.hear("8", "11=A 150=0 39=0")
    talk.send("F", "11=A 41=other")
    talk.hear("8", "11=A 150=8 39=8 103=6")
    assert talk.pending_events == []


def test_an_end_says_what_is_filled_even_if_the_fills_have_not_passed():
    talk = Talk()
    talk.order("55=4001 38=5")
    talk.hear("8", "11=A 150=4 39=4 14=2")
    assert talk.orders.state.pending_events == [PendingEvent("A", "canceled", Decimal(20_000))]


def test_a_gap_that_the_trader_leaves_is_asked_for_in_place_of_its_heartbeat():
    talk = Talk().again(skipped=3)
    assert talk.send("0", "112=x").msg_type == "0"
    assert talk.send("0").only(["35", "7", "16"]) == {"35": "2", "7": "2", "16": "4"}
    talk.hear("4", "43=Y 123=Y 36=5", 2)
    assert talk.send("0").msg_type == "0"


def test_unanswered_blocks_are_bounded(monkeypatch):
    monkeypatch.setattr(sessions, "MAX_UNANSWERED_BLOCKS", 3)
    talk = Talk()
    tests = [talk.send("E") for _ in range(4)]
    assert [talk.answer(test).msg_type for test in tests] == ["0", "j", "j", "j"]


@pytest.mark.parametrize(
    ("last", "following"),
    [
        ("0099", "0100"),
        ("1700000000000000", "1700000000000001"),
        ("018f2a3b-0000-4000-8000-0000000000ff", "018f2a3b-0000-4000-8000-000000000100"),
        ("ORD-7", "ORD-7-X0001"),
        ("ORD-7-X0009", "ORD-7-X0010"),
    ],
)
def test_the_id_of_our_cancel_has_the_traders_form_and_comes_after_it(last, following):
    assert id_after(last) == following > last


def test_a_stop_cancels_the_version_that_survives_a_replace():
    talk = Talk()
    talk.order("")
    talk.send("G", "11=B 41=A 38=50")
    stop = Stop(talk.session, mass_cancel=False)
    (first,) = split(stop.to_venue())
    assert (first.number, first.get("41"), first.get("38")) == (4, "B", "50")
    for text in ("11=B 41=A 434=2", f"11={first.get('11')} 41=B 434=1 102=1"):
        stop.hear(talk.hear("9", text))
    (second,) = split(stop.to_venue())
    assert (second.number, second.get("41"), stop.is_done) == (5, "A", False)
    stop.hear(talk.hear("8", f"11={second.get('11')} 41=A 150=4 39=4"))
    assert stop.is_done


def test_a_stop_answers_the_venue_in_the_traders_place():
    talk = Talk()
    talk.order("")
    stop = Stop(talk.session, mass_cancel=False)
    stop.to_venue()
    stop.hear(talk.hear("1", "112=there"))
    stop.hear(talk.hear("2", "7=2 16=0"))
    said = [(one.msg_type, one.number, one.get("43"), one.get("36")) for one in split(stop.to_venue())]
    assert said[:3] == [("0", 4, "", ""), ("4", 2, "Y", "3"), ("F", 3, "Y", "")]


def test_a_node_goes_on_from_the_latest_list_or_doubts_its_own():
    talk = Talk()
    talk.order("")
    own, theirs = LiveOrders(State("trader")), order_transfer.encode(talk.orders)
    assert order_transfer.latest(talk.orders, StoredOrders(1, None), 1) is talk.orders
    assert order_transfer.latest(own, StoredOrders(1, theirs), 1).find("A")
    for stored, claimed in [(StoredOrders(1, None), 0), (StoredOrders(1, theirs), 2), (None, 1)]:
        assert order_transfer.latest(own, stored, claimed).state.is_doubtful
