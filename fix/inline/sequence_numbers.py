"""Which of the venue's messages have passed the gateway. A fill may be among those that have not."""

from fix.inline.live_orders import State
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from fix.protocol.values import MsgType


class VenueNumbers:
    def __init__(self, state: State) -> None:
        self._state = state
        self._beyond = range(0)  # the latest run of numbers beyond the gap

    @property
    def gap(self) -> range:
        return range(self._state.next_in, self._beyond.start) if self._beyond else range(0)

    def has_passed(self, number: int) -> bool:
        return number < self._state.next_in or number in self._beyond

    def restart(self) -> None:
        """The venue counts from 1 again."""
        self._state.number_base = self._state.newest
        self.start_anew(1)

    def start_anew(self, number: int) -> None:
        self._state.next_in, self._beyond = number, range(0)

    def see(self, message: Message) -> None:
        first, following = message.number, message.number + 1
        if message.msg_type == MsgType.SEQUENCE_RESET:
            following = max(following, message.get_int(Tag.NEW_SEQ_NO))
            if message.is_reset:
                first, following = 0, message.get_int(Tag.NEW_SEQ_NO)
        self._state.newest = max(self._state.newest, self._state.number_base + following - 1)
        if first <= self._state.next_in:
            self._state.next_in = max(self._state.next_in, following)
        elif first == self._beyond.stop:
            self._beyond = range(self._beyond.start, following)
        elif first > self._beyond.stop:
            self._beyond = range(first, following)
        if self._beyond and self._state.next_in >= self._beyond.start:
            self.start_anew(max(self._state.next_in, self._beyond.stop))
