"""Writing a report out, whole or not at all."""

import os
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import IO

from common.documents.content import Cell, Document, Section
from common.errors import Refused

# A file's ending -> its writer. Only a process that writes a workbook loads openpyxl.
FORMATS = {"xlsx": "common.documents.workbook", "html": "common.documents.page"}
_PROGRESS_EVERY = 2000

Progress = Callable[[str, int], None]  # a section's title, and its rows so far


def output_path(text: str) -> Path:
    if _format_of(Path(text)) not in FORMATS:
        raise Refused(f"must end in {' or '.join(f'.{ending}' for ending in FORMATS)}")
    return Path(text)


def write(
    document: Document, ending: str, file: IO[bytes], progress: Progress = lambda title, rows: None
) -> None:
    sections = [one._replace(rows=_counted(one, progress)) for one in document.sections]
    import_module(FORMATS[ending]).write(document._replace(sections=sections), file)


def save(document: Document, path: Path, progress: Progress) -> None:
    unfinished = path.with_name(f".{os.getpid()}.partial")
    try:
        try:
            with unfinished.open("wb") as file:
                write(document, _format_of(path), file, progress)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
    except OSError as error:
        raise Refused(f"{path} cannot be written: {error.strerror}") from None


def _format_of(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def _counted(section: Section, progress: Progress) -> Iterator[Sequence[Cell]]:
    progress(section.title, 0)
    for done, row in enumerate(section.rows, 1):
        yield row
        if not done % _PROGRESS_EVERY:
            progress(section.title, done)
