"""One FIX message: its fields, and how to write one. Text is Latin-1, so that every byte survives."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

from fix.protocol.tags import Tag
from fix.protocol.values import Boolean, MsgType

Pairs = Iterable[tuple[str, object]]
Fields = Mapping[str, str]  # tag -> its first value

VERSIONS = ("FIX.4.2", "FIX.4.3", "FIX.4.4", "FIXT.1.1")
SESSION_TYPES = frozenset(
    {
        MsgType.HEARTBEAT,
        MsgType.TEST_REQUEST,
        MsgType.RESEND_REQUEST,
        MsgType.REJECT,
        MsgType.SEQUENCE_RESET,
        MsgType.LOGOUT,
        MsgType.LOGON,
    }
)

# Who sends to whom: each tag with the one that stands for it in an answer.
_MIRRORED = {
    Tag.SENDER_COMP_ID: Tag.TARGET_COMP_ID,
    Tag.SENDER_SUB_ID: Tag.TARGET_SUB_ID,
    Tag.SENDER_LOCATION_ID: Tag.TARGET_LOCATION_ID,
    Tag.ON_BEHALF_OF_COMP_ID: Tag.DELIVER_TO_COMP_ID,
    Tag.ON_BEHALF_OF_SUB_ID: Tag.DELIVER_TO_SUB_ID,
    Tag.ON_BEHALF_OF_LOCATION_ID: Tag.DELIVER_TO_LOCATION_ID,
}
_MIRRORED |= {back: forth for forth, back in _MIRRORED.items()}
_STAMP = (Tag.MSG_SEQ_NUM, Tag.POSS_DUP_FLAG, Tag.POSS_RESEND, Tag.SENDING_TIME, Tag.ORIG_SENDING_TIME)

# A data field may hold any byte, so the field before it gives its length.
_LENGTHS = (90, 95, 212, *range(348, 366, 2), 445, 618, 621, 1184, 1277, 1280, 1282, 1397, 1401, 1403, 1468)
_DATA_TAG = {Tag.SIGNATURE_LENGTH: Tag.SIGNATURE, **{str(tag): str(tag + 1) for tag in _LENGTHS}}
_LENGTH_TAGS = frozenset(_DATA_TAG)
# No leading zero: another engine would take 038 for the quantity, which we would not have checked.
_TAG = r"[1-9][0-9]{0,8}+"
_is_plain = re.compile(rf"(?:{_TAG}=[^\x01=]*+\x01)++").fullmatch
_tag_at = re.compile(rf"({_TAG})=").match
_is_number = re.compile(r"[0-9]{1,18}").fullmatch
# A second one would hide a message in another, or leave its type or place in doubt.
_ONLY_ONCE = frozenset({Tag.BEGIN_STRING, Tag.BODY_LENGTH, Tag.MSG_TYPE, Tag.MSG_SEQ_NUM, Tag.CHECK_SUM})
_UNPRINTABLE = re.compile(r"[^ -~]")
_NONE: frozenset[str] = frozenset()


class Garbled(Exception):
    """The bytes are no FIX. The cause never quotes a value, which could be a password."""


class OtherVersion(Garbled):
    """A whole message, in a version that is not spoken here."""

    def __init__(self, message: "Message") -> None:
        super().__init__(f"{message.version} is not supported; use {', '.join(VERSIONS)}")
        self.message = message


class Message:
    __slots__ = ("_parts", "fields", "msg_type", "number", "raw", "repeated")

    def __init__(self, raw: bytes) -> None:
        """`raw` is one whole frame."""
        text = raw.decode("latin-1")
        parts = text[:-1].replace("\x01", "=").split("=") if _is_plain(text) else []
        if not parts or not _LENGTH_TAGS.isdisjoint(parts[::2]):
            parts = _one_by_one(text)
        self.raw = raw
        self._index(parts)
        if self.repeated and (twice := self.repeated & _ONLY_ONCE):
            raise Garbled(f"tag {min(twice)} is repeated")
        if len(parts) < 8 or parts[4] != Tag.MSG_TYPE or not parts[5]:
            raise Garbled("MsgType (35) is not the third field")
        if parts[-2] != Tag.CHECK_SUM:
            raise Garbled("a data field runs into the CheckSum (10)")
        self.msg_type, self.number = parts[5], self.get_int(Tag.MSG_SEQ_NUM)
        # The number of a SequenceReset that is no gap fill is ignored.
        if not self.number and not (self.is_reset and _is_number(self.get(Tag.MSG_SEQ_NUM))):
            raise Garbled("MsgSeqNum (34) is missing, or no number above 0")

    @classmethod
    def of_log(cls, parts: list[str]) -> "Message":
        """From tags and values in turn. A log may mask or drop fields, so nothing is required."""
        message = cls.__new__(cls)
        message._index(parts)
        message.raw, message.msg_type, message.number = (
            b"",
            message.get(Tag.MSG_TYPE),
            message.get_int(Tag.MSG_SEQ_NUM),
        )
        return message

    def _index(self, parts: list[str]) -> None:
        # Of a repeated tag, the first value.
        self.fields: dict[str, str] = dict(zip(parts[-2::-2], parts[::-2], strict=True))
        self._parts, self.repeated = parts, _NONE
        if len(parts) > 2 * len(self.fields):
            self.repeated = frozenset(tag for tag, times in Counter(parts[::2]).items() if times > 1)

    def group(self, first: str, *others: str) -> list[dict[str, str]]:
        """The entries of a repeating group, each of which starts with the tag `first`."""
        entries: list[dict[str, str]] = []
        for tag, value in self.pairs() if first in self.fields else ():
            if tag == first:
                entries.append({tag: value})
            elif entries and tag in others:
                entries[-1].setdefault(tag, value)
        return entries

    def pairs(self) -> Iterable[tuple[str, str]]:
        return zip(self._parts[::2], self._parts[1::2], strict=True)

    def get(self, tag: str) -> str:
        return self.fields.get(tag, "")

    def get_int(self, tag: str) -> int:
        """0 unless the tag holds a whole number."""
        text = self.fields.get(tag, "")
        return int(text) if _is_number(text) else 0

    @property
    def version(self) -> str:
        return self.fields[Tag.BEGIN_STRING]

    @property
    def is_replay(self) -> bool:
        return (
            self.fields.get(Tag.POSS_DUP_FLAG, Boolean.NO) != Boolean.NO
            or self.fields.get(Tag.POSS_RESEND, Boolean.NO) != Boolean.NO
        )

    @property
    def is_reset(self) -> bool:
        return self.msg_type == MsgType.SEQUENCE_RESET and self.get(Tag.GAP_FILL_FLAG) != Boolean.YES

    def only(self, tags: Iterable[str]) -> dict[str, str]:
        return {tag: value for tag in tags if (value := self.fields.get(tag))}

    def route(self) -> dict[str, str]:
        return self.only(_MIRRORED)

    def route_back(self) -> dict[str, str]:
        return {_MIRRORED[tag]: value for tag, value in self.route().items()}

    def replaced_by(self, msg_type: str, body: Pairs) -> bytes:
        """Another message under this one's number, sender and time."""
        return encode(self.version, msg_type, [*self.only((*_MIRRORED, *_STAMP)).items(), *body])

    def resent_as(self, number: int, msg_type: str, body: Pairs) -> bytes:
        """Another message of the same resend."""
        stamp = {
            Tag.MSG_SEQ_NUM: number,
            Tag.POSS_DUP_FLAG: Boolean.YES,
            Tag.SENDING_TIME: self.get(Tag.SENDING_TIME),
            Tag.ORIG_SENDING_TIME: self.get(Tag.ORIG_SENDING_TIME) or self.get(Tag.SENDING_TIME),
        }
        return encode(self.version, msg_type, [*self.route().items(), *stamp.items(), *body])


def encode(version: str, msg_type: str, pairs: Pairs) -> bytes:
    """A field whose value is None or empty is left out."""
    body = f"35={msg_type}\x01" + "".join(
        f"{tag}={value}\x01" for tag, value in pairs if value is not None and value != ""
    )
    data = f"8={version}\x019={len(body)}\x01{body}".encode("latin-1")
    return b"%s10=%03d\x01" % (data, sum(data) % 256)


def compose(
    version: str, msg_type: str, route: Mapping[str, str], number: int, body: Pairs, *, first_sent: str = ""
) -> bytes:
    """A message that is sent now. With `first_sent`, it is sent again."""
    again = [(Tag.POSS_DUP_FLAG, Boolean.YES), (Tag.ORIG_SENDING_TIME, first_sent)] if first_sent else []
    return encode(
        version,
        msg_type,
        [*route.items(), (Tag.MSG_SEQ_NUM, number), (Tag.SENDING_TIME, timestamp()), *again, *body],
    )


def gap_fill(version: str, route: Mapping[str, str], first: int, following: int) -> bytes:
    body = [(Tag.GAP_FILL_FLAG, Boolean.YES), (Tag.NEW_SEQ_NO, following)]
    return compose(version, MsgType.SEQUENCE_RESET, route, first, body, first_sent=timestamp())


def timestamp() -> str:
    return datetime.now(UTC).strftime("%Y%m%d-%H:%M:%S.%f")[:-3]


def printable(text: str, length: int = 300) -> str:
    """For a Text (58), a log or a page: it can neither end a field nor start a line."""
    return _UNPRINTABLE.sub("?", text[:length])


def _one_by_one(text: str) -> list[str]:
    """Tags and values in turn."""
    parts, at = [], 0
    lengths: dict[str, int] = {}
    while at < len(text):
        if not (start := _tag_at(text, at)):
            raise Garbled(f"the field at byte {at} does not start with a tag and =")
        tag = start[1]
        end = start.end() + lengths.pop(tag) if tag in lengths else text.find("\x01", at)
        if end < 0 or text[end : end + 1] != "\x01":
            raise Garbled(f"the field at byte {at} does not end where its length says")
        value, at = text[start.end() : end], end + 1
        if tag in _DATA_TAG:
            if not _is_number(value):
                raise Garbled(f"the length in tag {tag} is no number")
            lengths[_DATA_TAG[tag]] = int(value)
        parts += [tag, value]
    return parts
