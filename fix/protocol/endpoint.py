"""One end of a FIX session: its numbers, gaps and heartbeats. Messages and the time go in, bytes come out."""

from collections.abc import Mapping

from fix.protocol import messages
from fix.protocol.messages import SESSION_TYPES, Message, Pairs
from fix.protocol.tags import Tag
from fix.protocol.values import ApplVerId, Boolean, EncryptMethod, MsgType


class SessionEnded(Exception):
    """The session is over. What is in the outbox is still to be sent."""


class Endpoint:
    """It sends nothing twice: a ResendRequest is answered with a gap fill."""

    def __init__(
        self, version: str, route: Mapping[str, str], *, next_in: int = 1, next_out: int = 1, beat: int = 30
    ) -> None:
        self.version, self.route, self.beat = version, route, beat
        self.next_in, self.next_out = next_in, next_out
        self.connect(0)

    def connect(self, now: float) -> None:
        self.is_logged_on = self._sent_logon = self._sent_logout = self._sent_test = False
        self._outbox: list[bytes] = []
        self._now = self._heard_at = self._spoke_at = self._asked_at = now
        self.began_anew = False  # the other side did, and its Logon was not its first message
        self._highest = 0  # seen beyond a gap

    @property
    def has_gap(self) -> bool:
        return self._highest >= self.next_in

    def take_outbox(self) -> bytes:
        data, self._outbox = b"".join(self._outbox), []
        return data

    def send(self, msg_type: str, body: Pairs = ()) -> None:
        self.emit(messages.compose(self.version, msg_type, self.route, self.next_out, body))
        self.next_out += 1

    def emit(self, data: bytes) -> None:
        self._outbox.append(data)
        self._spoke_at = self._now

    def log_on(self, more: Pairs = (), *, reset: bool = False) -> None:
        if reset:
            self.next_in = self.next_out = 1
        application = ApplVerId.FIX_50_SP2 if self.version == "FIXT.1.1" else None
        body = [
            (Tag.ENCRYPT_METHOD, EncryptMethod.NONE),
            (Tag.HEART_BT_INT, self.beat),
            (Tag.RESET_SEQ_NUM_FLAG, Boolean.YES if reset else None),
            (Tag.DEFAULT_APPL_VER_ID, application),
        ]
        self._sent_logon = True
        self.send(MsgType.LOGON, [*body, *more])

    def log_out(self, text: str = "") -> None:
        if not self._sent_logout:
            self._sent_logout = True
            self.send(MsgType.LOGOUT, [(Tag.TEXT, text)])

    def receive(self, message: Message, now: float) -> bool:
        """Whether it is an application's message, and the next in turn."""
        self._now = self._heard_at = now
        self._sent_test = False
        self._check_sender(message)
        if message.msg_type == MsgType.LOGON:
            self._take_logon(message)
        if message.is_reset:
            self.next_in = max(self.next_in, message.get_int(Tag.NEW_SEQ_NO))
            return False
        is_old, is_next = message.number < self.next_in, message.number == self.next_in
        if is_next:
            self.next_in += 1
        if message.msg_type == MsgType.LOGOUT:
            if self.is_logged_on:
                self.log_out()
            raise SessionEnded(f"the other side logged out: {message.get(Tag.TEXT) or 'it gave no reason'}")
        if is_old and message.get(Tag.POSS_DUP_FLAG) != Boolean.YES:
            self._end(f"MsgSeqNum too low, expecting {self.next_in} but received {message.number}")
        if message.msg_type == MsgType.SEQUENCE_RESET and (is_old or is_next):
            self.next_in = max(self.next_in, message.get_int(Tag.NEW_SEQ_NO))
        if not is_old:
            self._answer(message)
        if not (is_old or is_next):
            # It is not kept: all from the gap on is asked for.
            if not self.has_gap:
                self._ask_for_gap()
            self._highest = max(self._highest, message.number)
        elif is_next:
            self._asked_at = now
        return is_next and message.msg_type not in SESSION_TYPES

    def tick(self, now: float) -> None:
        self._now = now
        if not self.is_logged_on:
            return
        if now - self._heard_at > 2.5 * self.beat + 1:
            self._end("the other side is silent, and answers no TestRequest")
        if now - self._heard_at > 1.2 * self.beat + 1 and not self._sent_test:
            self._sent_test = True
            self.send(MsgType.TEST_REQUEST, [(Tag.TEST_REQ_ID, self.next_out)])
        if self.has_gap and now - self._asked_at > self.beat:
            self._ask_for_gap()
        if now - self._spoke_at >= self.beat:
            self.send(MsgType.HEARTBEAT)

    def resend(self, first: int, last: int) -> None:
        self.emit(messages.gap_fill(self.version, self.route, first, last + 1))

    def _check_sender(self, message: Message) -> None:
        expected = (self.version, self.route[Tag.TARGET_COMP_ID], self.route[Tag.SENDER_COMP_ID])
        if (message.version, message.get(Tag.SENDER_COMP_ID), message.get(Tag.TARGET_COMP_ID)) != expected:
            self._end("BeginString (8), SenderCompID (49) or TargetCompID (56) is not this session's")
        if not self.is_logged_on and message.msg_type not in (MsgType.LOGON, MsgType.LOGOUT):
            self._end("the first message is no Logon")

    def _take_logon(self, message: Message) -> None:
        reset = message.get(Tag.RESET_SEQ_NUM_FLAG) == Boolean.YES
        is_answer = self._sent_logon and not self.is_logged_on
        if not self._sent_logon or (reset and self.is_logged_on):
            self.beat = message.get_int(Tag.HEART_BT_INT) or self.beat
            self.log_on(reset=reset)
        # Many venues start each day or week from 1, without saying so. Queued messages may come first.
        self.began_anew = is_answer and not reset and 1 < message.number < self.next_in
        if reset or message.number == 1 or self.began_anew:
            self.next_in, self._highest = 1, 0
        self.is_logged_on = True

    def _answer(self, message: Message) -> None:
        if message.msg_type == MsgType.TEST_REQUEST and message.number < self.next_in:
            self.send(MsgType.HEARTBEAT, [(Tag.TEST_REQ_ID, message.get(Tag.TEST_REQ_ID))])
        elif message.msg_type == MsgType.RESEND_REQUEST:
            # Beyond a gap too, or two ends that both lack something would wait for each other.
            first, last = max(1, message.get_int(Tag.BEGIN_SEQ_NO)), self.next_out - 1
            if first <= last:
                self.resend(first, max(first, min(last, message.get_int(Tag.END_SEQ_NO) or last)))

    def _ask_for_gap(self) -> None:
        self._asked_at = self._now
        self.send(MsgType.RESEND_REQUEST, [(Tag.BEGIN_SEQ_NO, self.next_in), (Tag.END_SEQ_NO, 0)])

    def _end(self, cause: str) -> None:
        self.log_out(cause)
        raise SessionEnded(cause)
