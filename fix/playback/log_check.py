"""What the gateway would have made of a recorded log, and which setting would mend each fault."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

from msgspec.structs import replace

from common.amounts import plain
from common.errors import NotFound, Refused
from fix import execution_reports
from fix.definitions import VenueDefinition
from fix.dialects.trade_fields import AMENDMENTS
from fix.inline import rejections
from fix.playback.ledger import Ledger
from fix.playback.player import Player
from fix.protocol import logs
from fix.protocol.messages import VERSIONS, Garbled, Message, encode, printable
from fix.protocol.tags import Tag
from fix.protocol.values import ORDERS_AND_REPLACES, ExecType, MsgType
from fix.timestamps import trade_date_at
from fix.trades import Trade
from positions import calendar
from positions.rules.dates.forwards import ForwardTerms
from positions.rules.fills.fill_terms import NewFill
from positions.rules.orders import order_lifecycle
from positions.rules.orders.records import Order

BLOCKED, UNREAD, TOO_LITTLE, STAYS = KINDS = (
    "Would be blocked",
    "Cannot be read",
    "Reserved too little",
    "Would stay reserved",
)

_FROM_TRADER = (*ORDERS_AND_REPLACES, MsgType.ORDER_CANCEL_REQUEST)
_FROM_VENUE = (MsgType.EXECUTION_REPORT, MsgType.ORDER_CANCEL_REJECT, MsgType.TRADE_CAPTURE_REPORT)
_FRAMING = (Tag.BEGIN_STRING, Tag.BODY_LENGTH, Tag.MSG_TYPE, Tag.CHECK_SUM, Tag.RAW_DATA_LENGTH, Tag.RAW_DATA)
# Each is tried on a log that has faults.
_OTHER_SETTINGS: list[dict[str, Any]] = [
    {"currency_is": "price"},
    {"currency_is": "dealt"},
    {"side_of": "base"},
    {"side_of": "dealt"},
    {"fills_from": "exec_type"},
    {"fills_from": "last_quantity"},
    {"fills_from": "cumulative"},
    {"on_disconnect": "keeps"},
    {"on_disconnect": "cancels_silently"},
    {"on_disconnect": "cancels_silently", "cancels_at_logout": True},
    {"swap_side": "near"},
    {"swap_side": "far"},
    {"swap_prices": "points"},
    {"swap_prices": "all_in"},
    {"swap_reports": "whole"},
    {"swap_reports": "legs"},
]
_NO_SETTING = "no setting mends it"
_SYMBOLS = 'name the pair in "symbols", or add its currencies'


class Finding(NamedTuple):
    kind: str
    line: int
    text: str
    mend: str = _NO_SETTING


class Checked(NamedTuple):
    messages: int
    findings: list[Finding]
    position: dict[str, Decimal]
    first_swap: NewFill | None  # Its legs net out of the position, so a wrong side would not show there.


def check(
    lines: Callable[[], Iterable[str]],
    venue: VenueDefinition,
    decimals: Mapping[str, int],
    terms: ForwardTerms,
) -> Checked:
    """`lines` gives the log anew for each playing."""
    traders = {
        name
        for _, message in _messages(lines())
        if isinstance(message, Message) and (name := _trader_of(message))
    }
    checked = _Playing(venue, decimals, terms, traders).play(lines())
    if not checked.messages:
        raise Refused("the log has no FIX message")
    findings, behaviour = checked.findings, venue.behaviour()
    mended: dict[tuple[str, int], tuple[int, str]] = {}
    for settings in _OTHER_SETTINGS if findings else ():
        if replace(behaviour, **settings) != behaviour:
            left = {
                (one.kind, one.line)
                for one in _Playing(replace(venue, **settings), decimals, terms, traders)
                .play(lines())
                .findings
            }
            words = "set " + ", ".join(
                f'"{name}": ' + ("true" if value is True else f'"{value}"')
                for name, value in settings.items()
            )
            for key in {(one.kind, one.line) for one in findings} - left:
                if len(left) < mended.get(key, (len(findings), ""))[0]:
                    mended[key] = len(left), words
    findings = [one._replace(mend=mended.get((one.kind, one.line), (0, one.mend))[1]) for one in findings]
    return checked._replace(findings=findings)


class _Playing:
    def __init__(
        self,
        venue: VenueDefinition,
        decimals: Mapping[str, int],
        terms: ForwardTerms,
        traders: set[tuple[str, str]],
    ) -> None:
        self._venue, self._decimals, self._terms, self._traders = venue, decimals, terms, traders
        self._ledger: Ledger | None = None
        self._players: dict[tuple[str, str], Player] = {}
        self._findings: list[Finding] = []
        self._lines: dict[tuple[str, str], int] = {}  # of each order, by sender and id
        self._blocked: set[str] = set()
        self._awaiting: list[tuple[Player, Trade, Finding]] = []

    def play(self, lines: Iterable[str]) -> Checked:
        count = 0
        for line, message in _messages(lines):
            count += 1
            if isinstance(message, Message):
                self._take(line, message)
            else:
                self._findings.append(Finding(UNREAD, line, message))
        self._findings += [finding for player, trade, finding in self._awaiting if trade in player.awaiting]
        self._findings += map(self._stays, self._ledger.reserving() if self._ledger else ())
        position = (
            {code: amount for code, amount in sorted(self._ledger.position.items()) if amount}
            if self._ledger
            else {}
        )
        findings = sorted(self._findings, key=lambda one: (KINDS.index(one.kind), one.line))
        return Checked(count, findings, position, self._ledger.first_swap if self._ledger else None)

    def _take(self, line: int, message: Message) -> None:
        ends = (message.get(Tag.SENDER_COMP_ID), message.get(Tag.TARGET_COMP_ID))
        is_traders = ends in self._traders
        if not (is_traders or (ends := ends[::-1]) in self._traders):
            return  # another session's, such as one for market data
        ledger = self._ledger_at(message)
        is_logon = is_traders and message.msg_type == MsgType.LOGON
        if (player := self._players.get(ends)) is None or is_logon:
            player = self._players[ends] = player or Player(self._venue, ends[0], self._decimals, ledger)
            player.connect(message)
        if not is_traders:
            self._from_venue(line, message, player)
        elif not is_logon:
            self._from_trader(line, message, player)

    def _ledger_at(self, message: Message) -> Ledger:
        today = self._ledger.today if self._ledger else calendar.date_by_clock()
        with suppress(Refused):
            today = trade_date_at(message.get(Tag.SENDING_TIME))
        self._ledger = self._ledger or Ledger(self._decimals, today, self._terms)
        if today > self._ledger.today:
            self._ledger.roll_to(today)
        return self._ledger

    def _from_trader(self, line: int, message: Message, player: Player) -> None:
        order_id = message.get(Tag.CL_ORD_ID)
        reasons, _ = player.from_trader(message)
        if reasons:
            self._blocked.add(order_id)
            text = f"35={message.msg_type} {order_id}: {rejections.text(reasons)}"
            self._findings.append(
                Finding(BLOCKED, line, text, _SYMBOLS if reasons[0].code == "UNKNOWN_SYMBOL" else _NO_SETTING)
            )
        elif (order := player.orders.find(order_id)) and (version := order.version(order_id)):
            self._lines[player.sender, version.record_id] = line

    def _from_venue(self, line: int, message: Message, player: Player) -> None:
        session, state = player.session, player.orders.state
        # A log may leave out the messages of the session itself.
        is_in_turn = session.is_logged_on and (
            message.is_replay or message.is_reset or message.number == state.next_in
        )
        if (
            message.msg_type != MsgType.LOGON
            and not is_in_turn
            and not (session.has_gap and message.number > state.next_in)
        ):
            session.join(message.number)
        unbooked, reserved_more = player.from_venue(message)
        for trade, refused in unbooked:
            finding = Finding(
                UNREAD,
                line,
                execution_reports.explain(refused),
                _SYMBOLS if refused.field == "symbol" else _NO_SETTING,
            )
            if isinstance(refused, NotFound):
                self._awaiting.append((player, trade, finding))
            else:
                self._findings.append(finding)
        # A bust or a restatement is the venue's right, and is followed at once.
        is_foreseen = (
            execution_reports.kind_of(message.fields) in AMENDMENTS
            or message.get(Tag.EXEC_TYPE) == ExecType.RESTATED
        )
        for order in reserved_more:
            self._lines.setdefault((player.sender, order.versions[0].record_id), line)
            if not is_foreseen and order.order_id not in self._blocked:
                size = f"{plain(order.versions[0].quantity)} {order.currency}"
                self._findings.append(
                    Finding(
                        TOO_LITTLE,
                        line,
                        f"order {order.order_id}: the venue says {size}, which was not reserved",
                    )
                )

    def _stays(self, order: Order) -> Finding:
        line, name = self._lines.get((order.sender, order.order_id), 0), f"order {order.order_id}"
        if order.unbooked:
            return Finding(
                STAYS,
                line,
                f"{name}: {plain(order.unbooked)} {order.currency} is filled, and no fill accounts for it",
            )
        left = plain(order_lifecycle.largest_quantity(order) - order.filled)
        return Finding(
            STAYS,
            line,
            f"{name}: {left} {order.currency} is live at the end of the log",
            f"{_NO_SETTING}; it is right if the order still rests",
        )


def _trader_of(message: Message) -> tuple[str, str] | None:
    ends = (message.get(Tag.SENDER_COMP_ID), message.get(Tag.TARGET_COMP_ID))
    if message.msg_type in _FROM_VENUE:
        return ends[::-1]
    return ends if message.msg_type in _FROM_TRADER else None


def _messages(lines: Iterable[str]) -> Iterator[tuple[int, Message | str]]:
    """Each as it was on the wire, or else why the gateway would have closed the session."""
    for number, line in enumerate(lines, 1):
        try:
            for message in logs.messages(line):
                if message.version not in VERSIONS:
                    raise Garbled(f"{message.version} is not supported")
                pairs = [
                    (tag, value.encode().decode("latin-1"))
                    for tag, value in message.pairs()
                    if tag not in _FRAMING
                ]
                yield number, Message(encode(message.version, message.msg_type, pairs))
        except (Refused, Garbled) as error:
            yield number, printable(str(error))
