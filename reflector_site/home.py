"""REFLECTOR_HOME: the folder that holds this node's state, private to its owner."""

import hashlib
import os
import secrets
import tempfile
from pathlib import Path

from common.errors import Refused

# Linux allows 107 bytes, macOS 103, and Postgres appends "/.s.PGSQL.5432".
_MAX_SOCKET_FOLDER_BYTES = 85


def home() -> Path:
    return Path(os.environ.get("REFLECTOR_HOME") or "~/.reflector").expanduser().resolve()


def private_folder(path: Path) -> Path:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.lstat()
        if status.st_uid != os.geteuid():
            raise Refused(f"{path} belongs to another user; run as that user or set REFLECTOR_HOME")
        if status.st_mode & 0o077:
            path.chmod(0o700)
    except OSError as error:
        raise Refused(f"{path} cannot be used: {error.strerror}") from None
    return path


def socket_folder() -> Path:
    """Where the embedded servers listen. Its mode is all that guards them."""
    folder = home() / "run"
    # Postgres reads a comma in the path as a list.
    if len(bytes(folder)) <= _MAX_SOCKET_FOLDER_BYTES and "," not in str(folder):
        return folder
    return Path("/tmp") / f"reflector-{hashlib.sha256(bytes(folder)).hexdigest()[:16]}"


def write_atomically(path: Path, data: bytes, *, overwrite: bool = True) -> None:
    """After a crash the file is whole or absent. Only its owner can read it."""
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".", suffix=".tmp", delete=False) as draft:
        try:
            draft.write(data)
            draft.flush()
            os.fsync(draft.fileno())
            (os.replace if overwrite else os.link)(draft.name, path)
        finally:
            Path(draft.name).unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def secret_key() -> str:
    path = private_folder(home()) / "secret_key"
    if not path.exists():
        try:
            write_atomically(path, secrets.token_urlsafe(48).encode(), overwrite=False)
        except FileExistsError:
            pass  # Another process was first; its key holds.
        except OSError as error:
            raise Refused(f"{path} cannot be written: {error.strerror}") from None
    return path.read_text().strip()
