"""One process at a time in a run folder, also where file locks are absent or reach only one machine."""

import errno
import os
import re
import secrets
import socket
import sys
import threading
import time
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from simopt.errors import SimoptError

BEAT_SECONDS = 5.0
LEASE_SECONDS = 30.0
"""An owner on another machine is taken for dead after this long without a heartbeat."""
_POLL_SECONDS = 0.2
_OWNER = re.compile(r"process (?P<pid>\d+) on (?P<host>.*)\nlease \w+, process started at (?P<started>[\d.]+)\n")

_held: set[tuple[int, int, int]] = set()
"""A POSIX lock does not keep out its own process, and ends when that closes any descriptor of the file."""
_holding = threading.Lock()


class FolderLock:
    """A lock of the operating system where there is one, and everywhere a lease (Gray and Cheriton, 1989).

    The lock ends with the process, and unlike ``flock`` it is not inherited by workers. The lease is ``owner.txt``,
    which is created exclusively and touched every few seconds. An owner that was suspended for longer than its lease
    learns from ``confirm`` that it has lost the folder.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._owner = folder, folder / "owner.txt"
        self._claim = (
            f"process {os.getpid()} on {socket.gethostname()}\n"
            f"lease {secrets.token_hex(8)}, process started at {psutil.Process().create_time():.2f}\n"
        )
        with ExitStack() as stack:
            self._take_lease(locked=self._lock(stack))
            stack.callback(_give_up, self._owner, self._claim)
            stack.callback((released := threading.Event()).set)
            threading.Thread(target=_beat, args=(self._owner, self._claim, released), daemon=True).start()
            self.release = weakref.finalize(self, _close_in, os.getpid(), stack.pop_all())

    def confirm(self) -> None:
        """Raise if another process has taken the folder over."""
        if (found := _read(self._owner)) != self._claim:
            raise OSError(f"it was removed, or taken over by {_name(found)} while this process gave no sign of life")

    def _lock(self, stack: ExitStack) -> bool:
        """Whether the operating system gave a lock."""
        status = self._folder.stat()
        with _holding:
            if (key := (os.getpid(), status.st_dev, status.st_ino)) in _held:
                raise self._in_use()
            _held.add(key)
            stack.callback(_held.discard, key)
        file = stack.enter_context((self._folder / "lock").open("ab"))
        if sys.platform == "win32":
            return False
        import fcntl

        for _ in range(2):  # a process that was just killed may need a moment
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EAGAIN):  # NFS without its lock daemon, Lustre with noflock
                    return False
                time.sleep(_POLL_SECONDS)
        raise self._in_use()

    def _take_lease(self, *, locked: bool) -> None:
        if (found := _read(self._owner)) is not None:
            if self._is_alive(found, locked) or _read(self._owner) not in (found, None):
                raise self._in_use()
            self._owner.unlink(missing_ok=True)
        try:
            with self._owner.open("x", encoding="utf-8") as file:
                file.write(self._claim)
        except FileExistsError:
            raise self._in_use() from None
        if found is not None and not locked:
            time.sleep(_POLL_SECONDS)  # another may have found the same dead owner, and removed this claim for it
        if _read(self._owner) != self._claim:
            raise self._in_use()

    def _is_alive(self, claim: str, locked: bool) -> bool:
        if not (owner := _OWNER.fullmatch(claim)):  # format 1 left the file behind, and relied on the lock
            return False
        if owner["host"] != socket.gethostname():
            return self._has_heartbeat(claim)
        try:
            process = psutil.Process(int(owner["pid"]))
            same = abs(process.create_time() - float(owner["started"])) < LEASE_SECONDS  # the clock may have been set
            return not locked and same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False

    def _has_heartbeat(self, claim: str) -> bool:
        """Wait for the next beat or the end of the lease. Ages are by the file server's clock, not this machine's."""
        try:
            last = _touched(self._owner)
            os.utime(self._folder / "lock")
            left = min(LEASE_SECONDS - ((self._folder / "lock").stat().st_mtime - last), LEASE_SECONDS)
            if left > 0:
                print(f"Waiting up to {left:.0f} s to see whether {_name(claim)} is still running.", file=sys.stderr)
            end = time.monotonic() + left
            while time.monotonic() < end:
                time.sleep(_POLL_SECONDS)
                if _touched(self._owner) != last:
                    return True
        except FileNotFoundError:
            pass
        return False

    def _in_use(self) -> SimoptError:
        who = _name(_read(self._owner))
        return SimoptError(
            f"The run folder {self._folder} is in use by {who}. Wait for that run, or choose another folder."
        )


def _read(owner: Path) -> str | None:
    try:
        return owner.read_text("utf-8", errors="replace")
    except FileNotFoundError:
        return None


def _name(claim: str | None) -> str:
    return (claim or "").partition("\n")[0] or "another process"


def _touched(file: Path) -> float:
    with file.open("rb") as opened:  # NFS caches a file's times, but asks the server when the file is opened
        return os.fstat(opened.fileno()).st_mtime


def _beat(owner: Path, claim: str, released: threading.Event) -> None:
    while not released.wait(BEAT_SECONDS):
        with suppress(OSError):
            if _read(owner) == claim:
                os.utime(owner)


def _give_up(owner: Path, claim: str) -> None:
    with suppress(OSError):
        if _read(owner) == claim:
            owner.unlink()


def _close_in(pid: int, stack: ExitStack) -> None:
    if os.getpid() == pid:  # not in a forked child
        stack.close()
