"""A SQLite database kept in a folder that may be on NFS or Lustre.

There SQLite's own journals are unsafe: they need shared memory or file locks (sqlite.org/useovernet.html). So each
process works on a private copy, and the folder has two files that are never changed in place. The *snapshot* is a
whole database, and is replaced by renaming. The *log* has a checksummed line for each transaction since the snapshot,
and only grows. Whenever a reader comes, and wherever the writer dies, the two give a state that the database had.
"""

import base64
import errno
import json
import os
import secrets
import shutil
import sqlite3
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any
from urllib.parse import quote

SYNC_SECONDS = 1.0
"""A line survives its process at once. It is forced to the disk, or the server, at most this often."""
SNAPSHOT_SHARE = 0.05
"""The most of a run's time that is spent on snapshots."""
SNAPSHOT_GROWTH = 0.25
"""A snapshot waits for a log of this share of its size, so that all of them together are a few times the last."""
SMALL_BYTES = 256_000
"""A snapshot so small need not wait for that."""
_STALE_TRIES = 5
_READER_SECONDS = 10.0
_WAL_VERSION = b"\x02"  # byte 18 of a database in write-ahead mode: sqlite.org/fileformat.html

Change = tuple[str, Sequence[Sequence[Any]]]
"""The name of a statement, and the rows of values to run it with."""


class Store:
    """The database at ``path``, or with None a temporary one. SQLite moves it to a temporary file as it grows.

    Args:
        statements: Every statement that writes, by name. The log has only the names, so that it can hold no SQL.
        prepare: Checks, creates or migrates the private copy before the log is applied.
        confirm: Raises unless this process may still write the folder.
    """

    def __init__(
        self,
        path: Path | None,
        statements: Mapping[str, str],
        prepare: Callable[[sqlite3.Connection], None],
        confirm: Callable[[], None] | None = None,
    ) -> None:
        self._path, self._statements, self._confirm = path, statements, confirm
        self._log: IO[bytes] | None = None
        self._ahead = False
        """Whether the private copy holds more than the snapshot."""
        self._size, self._next_snapshot, self._next_sync = 0, 0.0, 0.0
        for tries_left in reversed(range(_STALE_TRIES)):
            self.database = sqlite3.connect("", check_same_thread=False)
            try:
                self._load(prepare)
                return
            except BaseException as error:
                self.database.close()
                # On NFS, an open file goes stale when another machine replaces it.
                if not tries_left or getattr(error, "errno", None) != errno.ESTALE:
                    raise

    def _load(self, prepare: Callable[[sqlite3.Connection], None]) -> None:
        with ExitStack() as stack:
            log = None
            if self._path is not None:
                with suppress(FileNotFoundError):  # opened first, so that the snapshot is no older than it
                    log = stack.enter_context(_log_of(self._path).open("rb"))
                if self._path.exists():
                    _restore(self._path, self.database)
            self.database.execute("PRAGMA journal_mode = MEMORY")
            prepare(self.database)
            self.database.execute("CREATE TABLE IF NOT EXISTS snapshot (name TEXT NOT NULL)")
            lines = _decode(log or ())
            if (name := self.database.execute("SELECT name FROM snapshot").fetchone()) and next(lines, None) == name[0]:
                for changes in lines:
                    self._ahead = True
                    with self.database:
                        self._apply(changes)

    def _apply(self, changes: Sequence[Change]) -> None:
        for name, rows in changes:
            if name not in self._statements:
                raise sqlite3.DatabaseError(f"its log has the unknown entry {name!r:.40}")
            self.database.executemany(self._statements[name], rows)

    def write(self, *changes: Change) -> None:
        """Make the changes, all or none. Once this returns, they survive the death of the process."""
        if self._path is not None and self._log is None:
            self._snapshot(self._path)
        with self.database:
            self._apply(changes)
            if self._path is not None:
                self._ahead = True
                self._append(changes)
        if self._path is not None and self._snapshot_is_due():
            with suppress(OSError, sqlite3.Error):  # there may be room for the log and none for a second snapshot
                self._snapshot(self._path)

    def _append(self, entry: Any) -> None:
        log, self._log = self._log, None  # nothing may follow a torn line
        assert log is not None and self._confirm is not None
        try:
            text = json.dumps(entry, default=_encode_bytes).encode()
            log.write(b"%08x %s\n" % (zlib.crc32(text), text))
            log.flush()
            if time.monotonic() >= self._next_sync:
                self._confirm()
                os.fsync(log.fileno())
                self._next_sync = time.monotonic() + SYNC_SECONDS
        except BaseException:
            with suppress(OSError):
                log.close()
            raise
        self._log = log

    def _snapshot_is_due(self) -> bool:
        assert self._log is not None
        worthwhile = self._size < SMALL_BYTES or self._log.tell() > SNAPSHOT_GROWTH * self._size
        return worthwhile and time.monotonic() >= self._next_snapshot

    def _snapshot(self, path: Path, *, last: bool = False) -> None:
        """Replace the snapshot and begin its log. The old log names the old snapshot, so it is void from then on."""
        assert self._confirm is not None
        began, name = time.monotonic(), secrets.token_hex(8)
        draft = path.with_name(f"{path.name}.{name}.new")
        with self.database:
            self.database.execute("DELETE FROM snapshot")
            self.database.execute("INSERT INTO snapshot VALUES (?)", (name,))
        try:
            self._confirm()
            for abandoned in path.parent.glob(f"{path.name}.*.new"):
                abandoned.unlink(missing_ok=True)
            with _open_unlocked(draft) as copy:
                copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = FULL")
                self.database.backup(copy)
            self._confirm()
            self._size = draft.stat().st_size
            self._replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
            self._next_snapshot = began + (time.monotonic() - began) / SNAPSHOT_SHARE
        self._ahead = False
        _sync_folder(path.parent)
        for void in (*_journals_of(path), _log_of(path)):
            _patiently(partial(void.unlink, missing_ok=True))
        if not last:
            self._log = _log_of(path).open("xb")
            self._append(name)

    def _replace(self, draft: Path, path: Path) -> None:
        log, self._log = self._log, None  # an interrupt must not leave the old log in use beside the new snapshot
        try:
            _patiently(partial(draft.replace, path))
        except OSError:
            self._log = log
            raise
        if log is not None:
            log.close()

    def close(self) -> None:
        """A writer leaves everything in the snapshot if it can, and otherwise in the log."""
        try:
            if self._path is not None and self._confirm is not None and (self._ahead or self._log):
                with suppress(OSError, sqlite3.Error):
                    self._snapshot(self._path, last=True)
        finally:
            if self._log is not None:
                self._log.close()
            self._log, self._ahead = None, False
            self.database.close()


def file_uri(path: PurePath) -> str:
    """SQLite refuses a URI with a host, which ``as_uri`` makes of a UNC path. Here the host stays in the path."""
    text = path.as_posix()
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), safe='/:')}"


def _open_unlocked(path: Path) -> closing[sqlite3.Connection]:
    """For a file that no other process knows of, on a file system that may have no locks."""
    system = "win32" if sys.platform == "win32" else "unix"
    return closing(sqlite3.connect(f"{file_uri(path.absolute())}?vfs={system}-none", uri=True))


def _patiently(change: Callable[[], object]) -> None:
    """Windows lets no file be replaced or removed while a reader has it open."""
    end = time.monotonic() + _READER_SECONDS
    while sys.platform == "win32" and time.monotonic() < end:
        with suppress(PermissionError):
            change()
            return
        time.sleep(0.1)
    change()


def _log_of(path: Path) -> Path:
    return path.with_suffix(".log")


def _journals_of(path: Path) -> list[Path]:
    return [path.with_name(path.name + ending) for ending in ("-wal", "-journal", "-shm")]


def _restore(path: Path, database: sqlite3.Connection) -> None:
    """Copy a snapshot into ``database``, or a format 1 file together with the journal that SQLite left beside it."""
    with tempfile.TemporaryDirectory(prefix="simopt-") as folder:
        copy = Path(folder, path.name)
        with path.open("rb") as source, copy.open("wb") as target:
            target.write(header := source.read(100))
            shutil.copyfileobj(source, target)
        if header[18:19] == _WAL_VERSION:
            with suppress(FileNotFoundError):
                shutil.copyfile(_journals_of(path)[0], _journals_of(copy)[0])
        with _open_unlocked(copy) as stored:
            # With an exclusive lock, SQLite reads a write-ahead log without shared memory.
            stored.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF")
            stored.backup(database)


def _decode(log: IO[bytes] | tuple[()]) -> Iterator[Any]:
    """The entries up to the first that is not whole."""
    for line in log:
        if not line.endswith(b"\n") or line[:8] != b"%08x" % zlib.crc32(line[9:-1]):
            return
        yield json.loads(line[9:], object_hook=lambda packed: base64.b64decode(packed["bytes"]))


def _encode_bytes(value: Any) -> Any:
    return {"bytes": base64.b64encode(value).decode()} if isinstance(value, bytes) else value.item()


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some file systems have no such call
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
