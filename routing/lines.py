"""Turns a stream of bytes into lines, in bounded memory, without waiting for more than a line."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

MAX_LINE_LENGTH = 65_536
OVERLONG = f"a line has at most {MAX_LINE_LENGTH} characters"

# The mark alone is not enough: two stray bytes at the start must not spoil the rest.
_UTF16 = re.compile(rb"\xff\xfe(?:[\t-~]\0){2}|\xfe\xff(?:\0[\t-~]){2}")
_UTF16_EVIDENCE_BYTES = 6


def read_lines(chunks: Iterable[bytes]) -> Iterator[str | None]:
    """Yields None in place of an overlong line."""
    unfinished = ""
    for text in _decode(iter(chunks)):
        *lines, unfinished = (unfinished + text).split("\n")
        for line in lines:
            yield _checked(line)
        unfinished = unfinished[: MAX_LINE_LENGTH + 1]
    if unfinished:
        yield _checked(unfinished)


def _checked(line: str) -> str | None:
    # Files joined by `cat` have a byte-order mark in the middle.
    return line.removeprefix("\ufeff") if len(line) <= MAX_LINE_LENGTH else None


def _decode(chunks: Iterator[bytes]) -> Iterator[str]:
    start = b""
    for chunk in chunks:
        start += chunk
        if len(start) >= _UTF16_EVIDENCE_BYTES:
            break
    if _UTF16.match(start):
        decoder = codecs.getincrementaldecoder("utf-16")("replace")
    else:
        # Names in a legacy code page stay distinct, and are echoed as they came.
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    for chunk in chain([start], chunks):
        yield decoder.decode(chunk)
    yield decoder.decode(b"", final=True)
