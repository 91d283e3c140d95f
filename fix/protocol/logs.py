"""FIX messages in the lines of a log."""

import re
from collections.abc import Iterator

from common.errors import Refused
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from fix.protocol.values import MsgType

# Groups repeat their tags, but these stand in no group: a second value leaves the amount in doubt.
STATED_ONCE = frozenset({Tag.EXEC_ID, Tag.LAST_PX, Tag.LAST_QTY})

_START = re.compile(r"8=FIXT?\.[0-9]\.[0-9](\x01|\||\^A| +)(?=9=|35=)")
_REPORT = re.compile(r"(?<![0-9])35=(8|AE)(?![0-9A-Za-z])")
# A value may hold spaces too.
_SPACES = re.compile(r" +(?=[0-9]+=)")


def holds_message(line: str) -> bool:
    return bool(_START.search(line))


def messages(line: str) -> Iterator[Message]:
    """Whatever stands before, between or after the messages is the log's own."""
    starts = list(_START.finditer(line))
    if not starts and _REPORT.search(line):
        raise Refused("a report must begin with 8=FIX, and have SOH, |, ^A or spaces between its fields")
    for start, end in zip(starts, [*(start.start() for start in starts[1:]), len(line)], strict=False):
        text = line[start.end() : end]
        pieces = _SPACES.split(text) if start[1].startswith(" ") else text.split(start[1])
        yield _message([line[start.start() : start.start(1)], *pieces])


def _message(pieces: list[str]) -> Message:
    parts: list[str] = []
    for piece in pieces:
        tag, equals, value = piece.partition("=")
        if equals:
            parts += (tag, value)
            if tag == Tag.CHECK_SUM:
                break
    message = Message.of_log(parts)
    if message.msg_type in ("", MsgType.EXECUTION_REPORT, MsgType.TRADE_CAPTURE_REPORT):
        # The sum itself is not checked, since logs mask fields. Its absence shows 32=1000 cut to 32=10.
        if Tag.CHECK_SUM not in message.fields:
            raise Refused("the message is cut off before its checksum (10)")
        for tag in message.repeated & STATED_ONCE:
            if any(entry[tag] != message.get(tag) for entry in message.group(tag)):
                raise Refused(f"tag {tag} is repeated with another value")
    return message
