"""The elements of an XML file, read as a stream, with no document type and so with no entities."""

import codecs
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.sax import ContentHandler, SAXParseException

from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from common.errors import Refused, TooLarge
from common.tables.source import Source, first_bytes, open_bytes
from common.tables.text import marked_encoding

_BLOCK_BYTES = 2**16
# The parser holds a tag until it ends, and every element that is still open.
_MAX_BLOCKS_WITHOUT_TAG = 16
_MAX_DEPTH = 50


class Element(NamedTuple):
    line: int
    name: str
    attributes: dict[str, str]


def is_markup(source: Source) -> bool:
    start = first_bytes(source, 512)
    text = start.decode(marked_encoding(start) or "latin-1", errors="ignore").lstrip()
    # Some FIX logs put each line's time in angle brackets.
    return text.startswith("<") and not text[1:2].isdigit() and "8=FIX" not in text


def elements(source: Source) -> Iterator[Element]:
    """Only attributes are read. Text that is not UTF-8 or UTF-16 is kept as a replacement mark."""
    parser = create_parser(forbid_dtd=True)
    collector = _Collector(parser)
    parser.setContentHandler(collector)
    decoder = codecs.getincrementaldecoder(marked_encoding(first_bytes(source, 512)) or "utf-8")("replace")
    silent = 0
    try:
        with open_bytes(source) as file:
            parser.feed(decoder.decode(file.read(_BLOCK_BYTES)).lstrip())
            while block := file.read(_BLOCK_BYTES):
                silent = 0 if collector.found else silent + 1
                if silent > _MAX_BLOCKS_WITHOUT_TAG:
                    raise TooLarge(f"line {parser.getLineNumber()}: an XML element is larger than 1 MB")
                yield from collector.found
                collector.found.clear()
                parser.feed(decoder.decode(block))
        parser.close()
    except SAXParseException as error:
        raise Refused(f"line {error.getLineNumber()}: the XML is damaged: {error.getMessage()}") from None
    except DefusedXmlException:
        raise Refused("the XML has a document type or entities, which are not read") from None
    yield from collector.found


class _Collector(ContentHandler):
    def __init__(self, parser: Any) -> None:
        super().__init__()
        self._parser = parser
        self._depth = 0
        self.found: list[Element] = []

    def startElement(self, name: str, attrs: Any) -> None:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise TooLarge(f"the XML is nested more than {_MAX_DEPTH} deep")
        self.found.append(Element(self._parser.getLineNumber(), name, dict(attrs.items())))

    def endElement(self, name: str) -> None:
        self._depth -= 1
