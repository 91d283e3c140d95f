"""The archive: a zip file of Postgres' dump, the secret key, and a manifest with the digest of each."""

import hashlib
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO

import msgspec

from common.errors import Refused
from reflector_site.home import sync_folder

DATABASE, SECRET_KEY = "database.dump", "secret_key"
CHUNK_BYTES = 2**20
_MANIFEST = "manifest.json"
_FORMAT = 1
_DAMAGE = (zipfile.BadZipFile, zlib.error, msgspec.DecodeError, EOFError, KeyError, ValueError, RuntimeError)


class Manifest(msgspec.Struct):
    taken_at: datetime
    schema: str
    migrations: list[str]
    sha256: dict[str, str] = {}
    format: int = _FORMAT


class Archive:
    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file
        self.manifest = msgspec.json.decode(file.read(_MANIFEST), type=Manifest)

    def chunks(self, name: str) -> Iterator[bytes]:
        with self._file.open(name) as member:
            while chunk := member.read(CHUNK_BYTES):
                yield chunk

    def size(self, name: str) -> int:
        return self._file.getinfo(name).file_size

    def check(self) -> None:
        if self.manifest.format != _FORMAT:
            raise ValueError(f"it has format {self.manifest.format}, of a later version")
        for name in {DATABASE, *self.manifest.sha256}:
            digest = hashlib.sha256()
            for chunk in self.chunks(name):
                digest.update(chunk)
            if digest.hexdigest() != self.manifest.sha256.get(name):
                raise ValueError(f"its {name} is not what was written")


@contextmanager
def checked(path: Path) -> Iterator[Archive]:
    with ExitStack() as stack:
        try:
            archive = Archive(stack.enter_context(zipfile.ZipFile(path)))
            archive.check()
        except OSError as error:
            raise Refused(f"{path} cannot be read: {error.strerror}") from None
        except _DAMAGE as error:
            raise Refused(f"{path} is not a whole backup of Reflector: {error}") from None
        yield archive


def write(path: Path, manifest: Manifest, members: Mapping[str, Iterable[bytes]]) -> None:
    """It gets its name only once it is on the disk and has been read back. Only its owner can read it."""
    if os.path.lexists(path):
        raise Refused(f"{path} exists; give the name of a new file")
    try:
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".backup-", delete=False) as draft:
            try:
                _fill(draft, manifest, members)
                with checked(Path(draft.name)):
                    os.rename(draft.name, path)
            finally:
                Path(draft.name).unlink(missing_ok=True)
        sync_folder(path.parent)
    except OSError as error:
        raise Refused(f"{path} cannot be written: {error.strerror}") from None


def _fill(draft: IO[bytes], manifest: Manifest, members: Mapping[str, Iterable[bytes]]) -> None:
    with zipfile.ZipFile(draft, "w") as file:
        for name, chunks in members.items():
            digest = hashlib.sha256()
            with file.open(name, "w", force_zip64=True) as member:
                for chunk in chunks:
                    digest.update(chunk)
                    member.write(chunk)
            manifest.sha256[name] = digest.hexdigest()
        file.writestr(_MANIFEST, msgspec.json.encode(manifest))
    draft.flush()
    os.fsync(draft.fileno())
