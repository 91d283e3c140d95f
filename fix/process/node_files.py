"""What a node keeps on its own disk, since it must outlast Redis, Postgres and the process itself."""

import fcntl
import os
import secrets
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from common.errors import Refused
from common.shapes import convert, to_json_data
from fix import trades
from fix.directory import Directory, Key
from fix.inline.live_orders import LiveOrder, LiveOrders, State
from fix.trades import Trade

# A credential's State is in the row of the empty id, which no order has.
_ORDERS = """
    CREATE TABLE IF NOT EXISTS orders (
        venue TEXT, comp_id TEXT, id TEXT, record BLOB, PRIMARY KEY (venue, comp_id, id)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value);
"""
_JOURNAL = "CREATE TABLE IF NOT EXISTS trades (number INTEGER PRIMARY KEY AUTOINCREMENT, trade BLOB)"
_ROWS_PER_STATEMENT = 8
_LOG_BYTES = 8 * 2**20

_encode = msgspec.msgpack.Encoder().encode
_decode_order = msgspec.msgpack.Decoder(LiveOrder).decode
_decode_state = msgspec.msgpack.Decoder(State).decode


class OrderFile:
    """The lists of live orders. A write reaches the kernel at once, and the disk at a `sync`."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self._lock = (folder / "lock").open("w")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise Refused(f"another fix process is using {folder}") from None
        self._path = folder / "orders.sqlite"
        self._log = folder / "orders.sqlite-wal"
        self._file = _open(self._path, _ORDERS, "NORMAL")
        self._file.isolation_level = None
        self._file.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES // 2}")
        # Only in case `checkpoint` cannot keep up, which does the same in another thread.
        self._file.execute("PRAGMA wal_autocheckpoint = 20000")
        self._file.execute("INSERT OR IGNORE INTO facts VALUES ('node', ?)", [secrets.token_hex(8)])
        self.node = str(self._fact("node"))
        self._witness = folder / "witness"
        if not self._witness.exists() or self._fact("witness") != self._witness.stat().st_ctime_ns:
            self._doubt_every_list()
        self._mark()

    def lists(self) -> Iterator[tuple[Key, LiveOrders]]:
        found: dict[Key, dict[str, bytes]] = defaultdict(dict)
        for venue, comp_id, order_id, record in self._file.execute("SELECT * FROM orders"):
            found[venue, comp_id][order_id] = record
        for key, records in found.items():
            yield key, LiveOrders(_decode_state(records.pop("")), map(_decode_order, records.values()))

    def save(self, key: Key, orders: LiveOrders, *, whole: bool = False) -> None:
        live = orders.by_key
        rows = [
            (*key, name, _encode(live[name])) for name in (live if whole else orders.changed) if name in live
        ]
        rows.append((*key, "", _encode(orders.state)))
        gone = [(*key, name) for name in orders.changed if name not in live]
        if whole or gone or len(rows) > _ROWS_PER_STATEMENT:
            with self._file as file:
                file.execute("BEGIN")
                if whole:
                    self.forget(key)
                file.executemany("DELETE FROM orders WHERE venue = ? AND comp_id = ? AND id = ?", gone)
                file.executemany(_replacing(1), rows)
        else:
            # An order waits for this, and one statement takes half as long as a transaction.
            self._file.execute(_replacing(len(rows)), [value for row in rows for value in row])
        orders.changed.clear()

    def forget(self, key: Key) -> None:
        self._file.execute("DELETE FROM orders WHERE venue = ? AND comp_id = ?", key)

    def directory(self) -> Directory:
        with suppress(Refused):
            directory: Directory = convert(
                msgspec.json.decode(str(self._fact("directory") or "{}")), Directory
            )
            return directory
        return Directory()

    def save_directory(self, directory: Directory) -> None:
        text = msgspec.json.encode(to_json_data(directory)).decode()
        self._file.execute("REPLACE INTO facts VALUES ('directory', ?)", [text])

    def sync(self) -> None:
        """For any thread. It waits for the disk."""
        with self._log.open("rb") as log:
            os.fsync(log.fileno())

    def checkpoint(self) -> None:
        """For any thread. Not more often, since the write that follows it waits for the disk."""
        if self._log.stat().st_size > _LOG_BYTES:
            with closing(sqlite3.connect(self._path)) as file:
                file.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def close(self) -> None:
        self._mark()
        self._file.close()
        self._lock.close()

    def _mark(self) -> None:
        """No copy keeps a file's change time, so a copy that is put back does not match its witness."""
        with suppress(OSError, sqlite3.Error):  # On a full disk, the next start takes it for a copy.
            self._witness.touch(mode=0o600)
            self._file.execute("REPLACE INTO facts VALUES ('witness', ?)", [self._witness.stat().st_ctime_ns])

    def _doubt_every_list(self) -> None:
        for key, orders in list(self.lists()):
            orders.state.is_doubtful = True
            try:
                self.save(key, orders)
            except sqlite3.Error as error:
                raise Refused(f"{self._path} cannot be written: {error}") from None

    def _fact(self, name: str) -> object:
        row = self._file.execute("SELECT value FROM facts WHERE name = ?", [name]).fetchone()
        return row and row[0]


class JournalFile:
    """Trades that Postgres has not taken yet. For any thread; a write is on the disk when it returns."""

    def __init__(self, folder: Path) -> None:
        self._file = _open(folder / "journal.sqlite", _JOURNAL, "FULL")
        self._lock = threading.Lock()

    def append(self, some: Sequence[Trade]) -> None:
        with self._lock, self._file as file:
            file.executemany("INSERT INTO trades (trade) VALUES (?)", [[trades.encode(one)] for one in some])

    def oldest(self, most: int = -1) -> dict[int, Trade]:
        with self._lock:
            rows = self._file.execute("SELECT * FROM trades ORDER BY number LIMIT ?", [most]).fetchall()
        return {number: trades.decode(trade) for number, trade in rows}

    def remove_up_to(self, number: int) -> None:
        with self._lock, self._file as file:
            file.execute("DELETE FROM trades WHERE number <= ?", [number])

    def close(self) -> None:
        with self._lock:
            self._file.close()


def _replacing(rows: int) -> str:
    return f"REPLACE INTO orders VALUES {', '.join(['(?, ?, ?, ?)'] * rows)}"


def _open(path: Path, schema: str, synchronous: str) -> sqlite3.Connection:
    try:
        file = sqlite3.connect(path, check_same_thread=False)
        file.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous}; {schema}")
    except sqlite3.Error as error:
        raise Refused(f"{path} cannot be used: {error}") from None
    return file
