"""Cuts a stream of bytes into messages, by BodyLength alone."""

import re

from fix.protocol.messages import VERSIONS, Garbled, Message, OtherVersion

# Other versions are framed too, so that their senders can be told.
_STARTS = [f"8={version}\x019=".encode() for version in (*VERSIONS, "FIX.4.0", "FIX.4.1", "FIX.5.0")]
_head_at = re.compile(b"(?:%s)([0-9]{1,9})\x01" % b"|".join(map(re.escape, _STARTS))).match
_may_be_a_length = re.compile(rb"[0-9]{0,9}").fullmatch
_LONGEST_HEAD = max(map(len, _STARTS)) + 10
_TRAILER = len(b"10=000\x01")


class Framer:
    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self._buffer = bytearray()

    def __len__(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def take(self, most: int = 2**31) -> list[Message]:
        """The whole messages so far. Those before a fault are handed over, and the next call raises."""
        messages: list[Message] = []
        try:
            while self._buffer and len(messages) < most and (message := self._next()):
                messages.append(message)
        except Garbled:
            if not messages:
                raise
        return messages

    def _next(self) -> Message | None:
        if not (head := _head_at(self._buffer)):
            _check_start(bytes(self._buffer[:_LONGEST_HEAD]))
            return None
        end = head.end() + int(head[1])
        if end + _TRAILER > self.max_bytes:
            raise Garbled(f"a message of {end + _TRAILER:,} bytes is above the limit of {self.max_bytes:,}")
        if len(self._buffer) < end + _TRAILER:
            return None
        raw = bytes(self._buffer[: end + _TRAILER])
        if raw[end - 1 : end + 3] != b"\x0110=" or raw[-1] != 1:
            raise Garbled("BodyLength (9) does not lead to the CheckSum (10)")
        if raw[end + 3 : -1] != b"%03d" % (sum(raw[:end]) % 256):
            raise Garbled("the CheckSum (10) is wrong")
        message = Message(raw)
        if message.version not in VERSIONS:
            raise OtherVersion(message)
        del self._buffer[: len(raw)]
        return message


def _check_start(data: bytes) -> None:
    for start in _STARTS:
        if start.startswith(data) or (data.startswith(start) and _may_be_a_length(data, len(start))):
            return
    raise Garbled(f"a message must start with 8={', '.join(VERSIONS)} and a BodyLength (9)")
