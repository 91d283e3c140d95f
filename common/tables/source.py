"""Where a file's bytes are. A source can be opened again, since settling a form may need a look ahead."""

import io
import stat
from pathlib import Path
from typing import BinaryIO

from common.errors import Refused, TooLarge

Source = Path | bytes

# A pipe cannot be read twice, so it is held in memory.
MAX_PIPE_BYTES = 64 * 2**20


def file_source(path: Path, max_bytes: int) -> Source:
    try:
        with path.open("rb") as file:
            status = path.stat()
            if stat.S_ISREG(status.st_mode):
                require_size(status.st_size, max_bytes)
                return path
            max_bytes = min(max_bytes, MAX_PIPE_BYTES)
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise _unreadable(error) from None
    require_size(len(data), max_bytes)
    return data


def require_size(size: int, max_bytes: int, what: str = "the file") -> None:
    if size > max_bytes:
        raise TooLarge(f"{what} is larger than {max_bytes // 2**20} MB")


def open_bytes(source: Source) -> BinaryIO:
    try:
        return io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")
    except OSError as error:
        raise _unreadable(error) from None


def first_bytes(source: Source, count: int) -> bytes:
    with open_bytes(source) as file:
        return file.read(count)


def _unreadable(error: OSError) -> Refused:
    return Refused(f"{error.filename or 'the file'} cannot be read: {error.strerror}")


def printable_name(name: str) -> str:
    """A file's name as it can be stored: one in a foreign encoding holds halves of surrogate pairs."""
    return "".join(letter if letter.isprintable() else "?" for letter in name[:100])
