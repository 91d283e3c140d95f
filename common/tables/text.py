"""Bytes as lines of text, in one encoding for the whole file."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import islice

from common.errors import Refused, TooLarge
from common.tables.source import Source, first_bytes, open_bytes

MAX_LINE_LENGTH = 2**18

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    b"PK\x03\x04": "a zip archive; unpack it first",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF-": "a PDF; export it as .xlsx or CSV",
}
_WESTERN = "cp1252"
_LATIN_PAGES = [_WESTERN, "cp1250", "cp1254", "cp1257"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp936", "cp949", "cp950"]
# Accents stand among plain letters; words of other scripts have none.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){3}")
_SAMPLE_LINES = 200


class Text:
    """A file that has been checked, from end to end, to be text."""

    def __init__(self, source: Source, encoding: str = "") -> None:
        self.source = source
        self.notes: list[str] = []
        start = first_bytes(source, 512)
        for signature, kind in _NOT_TEXT.items():
            if start.startswith(signature):
                raise Refused(f"the file is {kind}")
        stated = marked_encoding(start, encoding)
        self.encoding = stated or "utf-8"
        try:
            self.line_count = self._check()
        except _Undecodable:
            if stated:
                raise
            self.encoding = _code_page(source)
            self.line_count = self._check()
            self.notes.append(f"Not UTF-8: read as {self.encoding}. If names look wrong, give --encoding.")

    def lines(self) -> Iterator[str]:
        """Every line, ending in \\n whichever way the file ends it."""
        with io.TextIOWrapper(open_bytes(self.source), self.encoding) as file:
            try:
                yield from file
            except UnicodeError:
                raise Refused("the file changed while it was read") from None

    def _check(self) -> int:
        count = length = 0
        with io.TextIOWrapper(open_bytes(self.source), self.encoding) as file:
            try:
                while block := file.read(MAX_LINE_LENGTH):
                    if "\0" in block:
                        line = count + block.count("\n", 0, block.index("\0")) + 1
                        raise Refused(f"line {line} holds a NUL byte: this is no text file")
                    if length + len(block.partition("\n")[0]) > MAX_LINE_LENGTH:
                        raise TooLarge(f"line {count + 1} is longer than {MAX_LINE_LENGTH:,} characters")
                    # Some codecs, such as UTF-7, let through halves of surrogate pairs.
                    block.encode()
                    count += block.count("\n")
                    length = len(block.rpartition("\n")[2]) + (0 if "\n" in block else length)
            except UnicodeError:
                raise _Undecodable(f"the file is not valid {self.encoding}; give --encoding") from None
        return count + bool(length)


class _Undecodable(Refused):
    pass


def marked_encoding(start: bytes, stated: str = "") -> str:
    """The encoding that a file's first bytes show, or else the stated one."""
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), "")
    return marked or stated or _unmarked_utf16(start)


def _unmarked_utf16(start: bytes) -> str:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 4 or min(even, odd) > len(start) // 16:
        return ""
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(source: Source) -> str:
    with open_bytes(source) as file:
        lines = iter(lambda: file.readline(4096), b"")
        sample = b"".join(islice((line for line in lines if not line.isascii()), _SAMPLE_LINES))
    # Text in a code page is hardly ever valid UTF-8 by chance, so this is UTF-8 with a stray byte.
    as_utf8 = sample.decode(errors="replace")
    strays = as_utf8.count("\ufffd")
    if sum(not letter.isascii() for letter in as_utf8) > 3 * strays:
        raise Refused("the file mixes UTF-8 with another encoding; save it again, or give --encoding")
    import charset_normalizer  # Here, since every process loads this module.

    pages = _LATIN_PAGES + (_OTHER_PAGES if _OTHER_SCRIPT.search(sample) else [])
    matches = list(charset_normalizer.from_bytes(sample, cp_isolation=pages))
    # A few accents fit many pages equally well, and then the Western one is by far the likeliest.
    tidiest = [match for match in matches if match.chaos <= matches[0].chaos]
    if not tidiest or any(_WESTERN in match.could_be_from_charset for match in tidiest):
        return _WESTERN
    return tidiest[0].encoding
