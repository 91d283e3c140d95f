"""Text tables: separated by comma, semicolon, tab or bar, or aligned by psql."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from common.errors import Refused
from common.tables.grid import Grid, Row
from common.tables.header import MAX_TITLE_LINES, Headings
from common.tables.text import Text

_SEPARATORS = ",;\t|\u2502"
_BARS = "|\u2502"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_RULE = re.compile(r"(?=.*[-=\u2500]{3})[-=+|:\u2500-\u257f ]+")
_JOINT = re.compile("[+\u253c]")


def text_grid(text: Text, headings: Headings) -> Grid:
    top = list(islice(text.lines(), MAX_TITLE_LINES + 1))
    if not any(line.strip() for line in top) and text.line_count <= len(top):
        raise Refused("the file is empty")
    stated = _SEP_LINE.fullmatch(top[0])
    separators = stated[1] if stated and stated[1] not in '" ' else _SEPARATORS
    candidates = [
        (number, separator, _split(line, separator))
        for number, line in enumerate(top[:MAX_TITLE_LINES], 1)
        for separator in separators
    ]
    number, separator, header = max(candidates, key=lambda candidate: headings.score(candidate[2]))
    if not headings.score(header):
        raise headings.not_found()
    below = top[number].rstrip("\n") if number < len(top) else ""

    def body() -> Iterator[Row]:
        aligned = separator in _BARS and _RULE.fullmatch(below)
        rows = partial(_aligned_rows, rule=below) if aligned else _separated_rows
        return rows(islice(text.lines(), number, None), number, separator)

    above = [(line, cells) for line, mark, cells in candidates if mark == separator and line <= number]
    return Grid(header, body, text.line_count, separator, text.notes, above)


def _split(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return []


def _separated_rows(lines: Iterable[str], above: int, separator: str) -> Iterator[Row]:
    # Strict, or a stray quote would swallow the rows after it without a word.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = above + 1
    try:
        for cells in reader:
            yield line, cells
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise Refused(f"line {line}: a quote is not closed, or text follows it ({error})") from None


def _aligned_rows(lines: Iterable[str], above: int, separator: str, *, rule: str) -> Iterator[Row]:
    joints = [joint.start() for joint in _JOINT.finditer(rule)]
    for number, line in enumerate(lines, above + 1):
        if _RULE.fullmatch(line.rstrip("\n")):
            continue
        # psql quotes nothing, so only the rule tells a bar inside a value from one between two.
        if joints and all(line[joint : joint + 1] == separator for joint in joints):
            starts, ends = [-1, *joints], [*joints, len(line)]
            yield number, [line[start + 1 : end] for start, end in zip(starts, ends, strict=True)]
        else:
            yield number, line.split(separator)
