"""A report as one HTML page, which loads nothing."""

from collections.abc import Iterator
from html import escape
from itertools import chain, islice
from typing import IO

from common.documents.content import Cell, Column, Document, Section, shown

_STYLE = """
@page { size: A4 landscape; margin: 14mm;
  @bottom-right { content: counter(page) " / " counter(pages); font: 8pt sans-serif } }
body { max-width: 1240px; margin: 32px auto; padding: 0 24px;
  color: #151a23; font: 13px/1.4 system-ui, sans-serif }
h1 { margin: 0 0 14px; font-size: 22px; overflow-wrap: anywhere }
h2 { margin: 26px 0 0; font-size: 15px }
h2, h2 + p { break-after: avoid }
p { margin: 3px 0 8px; color: #5b6577 }
dl { display: grid; gap: 10px 24px;
  grid-template-columns: repeat(auto-fill, minmax(160px, 1fr)); margin: 0 0 14px }
dt { color: #5b6577; font-size: .9em }
dd { margin: 0; font-weight: 600; overflow-wrap: anywhere }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
tr { break-inside: avoid }
th, td { padding: 4px 8px; border-bottom: 1px solid #e2e5eb;
  text-align: left; vertical-align: top; white-space: nowrap }
th { border-color: #151a23; font-weight: 600; white-space: normal }
.figure { text-align: right }
.figure + :not(.figure) { padding-left: 14px }
.long { min-width: 14ch; white-space: normal; overflow-wrap: anywhere }
@media print { body { max-width: none; margin: 0; padding: 0; font-size: 8.5pt } th, td { padding: 2px 5px } }
"""
_LONGEST_UNBROKEN = 20


def write(document: Document, file: IO[bytes]) -> None:
    file.writelines(f"{line}\n".encode(errors="replace") for line in _lines(document))


def _lines(document: Document) -> Iterator[str]:
    yield '<!doctype html><html lang="en"><head><meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>{escape(document.title)}</title><style>{_STYLE}</style></head>"
    yield f"<body><h1>{escape(document.title)}</h1><dl>"
    for name, value in document.facts:
        yield f"<div><dt>{escape(name)}</dt><dd>{escape(shown(value))}</dd></div>"
    yield "</dl>"
    yield from (f"<p>{escape(note)}</p>" for note in document.notes)
    for section in document.sections:
        yield from _section(section)
    yield "</body></html>"


def _section(section: Section) -> Iterator[str]:
    yield f"<h2>{escape(section.title)}</h2><p>{escape(section.note)}</p>"
    rows = iter(section.rows)
    if not (first := list(islice(rows, 1))):
        yield "<div>None.</div>"
        return
    headings = "".join(_cell("th", one.heading, one) for one in section.columns)
    yield f"<table><thead><tr>{headings}</tr></thead><tbody>"
    for row in chain(first, rows):
        yield f"<tr>{''.join(_cell('td', *pair) for pair in zip(row, section.columns, strict=True))}</tr>"
    yield "</tbody></table>"


def _cell(tag: str, value: Cell, column: Column) -> str:
    kinds = ["figure"] * column.is_figure + ["long"] * (
        isinstance(value, str) and len(value) > _LONGEST_UNBROKEN
    )
    attribute = f' class="{" ".join(kinds)}"' if kinds else ""
    return f"<{tag}{attribute}>{escape(shown(value))}</{tag}>"
