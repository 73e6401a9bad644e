"""Child processes that end with all that they started, even if this process is killed first.

A killed process cannot tidy up, so a *guardian* does: this file, run as a script. It reads what to look after
from a pipe, and acts when the pipe closes. It must therefore import nothing from simopt.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

_COMMAND_SECONDS = 120
_WINDOWS_FAULTS = 0xC000_0000  # the statuses of crashes, such as 0xC0000005 for an access violation
_CREATE_NEW_PROCESS_GROUP, _DETACHED_PROCESS = 0x200, 0x8  # subprocess has these names only on Windows


def _apart(flags: int = 0) -> dict[str, Any]:
    """The options of ``Popen`` that keep the terminal's Ctrl-C from a child."""
    windows = sys.platform == "win32"
    return {"creationflags": _CREATE_NEW_PROCESS_GROUP | flags} if windows else {"start_new_session": True}


class Child:
    """A process in a session of its own, which Ctrl-C in the terminal does not reach.

    When it ends, so do the processes that it leaves behind in its process group. Its working
    ``folder`` must be its alone: until its id is known, the guardian knows it by that.
    """

    def __init__(self, arguments: Sequence[str], folder: Path | None = None, **options: Any) -> None:
        _guardian.start()
        with _guardian.watching("birthplace", folder) if folder else nullcontext():
            self.process = subprocess.Popen(arguments, cwd=folder, **_apart(), **options)
            _guardian.tell("process", self.process.pid, watch=True)
        self.ended = threading.Event()
        threading.Thread(target=self._reap, daemon=True).start()

    def _reap(self) -> None:
        self.process.wait()
        _end_group(self.process.pid)
        _guardian.tell("process", self.process.pid, watch=False)
        self.ended.set()

    def end(self) -> None:
        """Kill it and its descendants, and wait until it is gone."""
        if self.process.returncode is None:
            _end_tree(self.process.pid)
        self.ended.wait()

    @property
    def fate(self) -> str:
        """How it ended, to follow its name in a sentence."""
        code = self.process.returncode
        if code >= _WINDOWS_FAULTS:
            return f"was ended by Windows with status 0x{code:08X}"
        if code >= 0:
            return f"exited with code {code}"
        name = next((known.name for known in signal.Signals if known == -code), str(-code))
        return f"was ended by signal {name}" + (", perhaps for lack of memory" if name == "SIGKILL" else "")


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A new folder under ``parent`` or TMPDIR that only this user can read, removed afterwards."""
    _guardian.start()
    scratch = tempfile.TemporaryDirectory(prefix="simopt-", dir=parent, ignore_cleanup_errors=True)
    folder = Path(scratch.name).resolve()
    with _guardian.watching("folder", folder), scratch:
        yield folder


def after_death(command: Sequence[str], *, wanted: bool = True) -> None:
    """Have a command run once this process has ended, however it ends, or take that back."""
    _guardian.start()
    _guardian.tell("command", json.dumps(list(command)), watch=wanted)


def _end_group(pid: int) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def _end_tree(pid: int) -> None:
    import psutil

    family = []
    with suppress(psutil.Error):  # descendants may have left the process group, as MPI ranks do
        root = psutil.Process(pid)
        family = [root, *root.children(recursive=True)]
    _end_group(pid)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


class _Guardian:
    """This process's end of the pipe."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pipe: int | None = None

    def start(self) -> None:
        with self._lock:
            if self._pipe is None:
                theirs, self._pipe = os.pipe()
                quiet = subprocess.DEVNULL
                script = [sys.executable, "-P", __file__]
                self._process = subprocess.Popen(
                    script, stdin=theirs, stdout=quiet, stderr=quiet, **_apart(_DETACHED_PROCESS)
                )
                if sys.platform != "win32":
                    self._process.wait()  # it forks and exits
                os.close(theirs)

    def tell(self, kind: str, charge: int | str | Path, *, watch: bool) -> None:
        """Begin or cease to look after a process id, a folder or a command."""
        if self._pipe is not None:
            with suppress(OSError):
                os.write(self._pipe, f"{json.dumps([kind, str(charge), watch])}\n".encode())

    @contextmanager
    def watching(self, kind: str, folder: Path) -> Iterator[None]:
        self.tell(kind, folder, watch=True)
        try:
            yield
        finally:
            self.tell(kind, folder, watch=False)

    def forget(self) -> None:
        """A forked copy must not hold the pipe open."""
        if self._pipe is not None:
            os.close(self._pipe)
        self._lock, self._pipe = threading.Lock(), None


def _stand_guard() -> None:
    if sys.platform != "win32" and os.fork():  # leave the process tree, so as to outlive whoever kills that
        os._exit(0)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to every process of a job
    charges: dict[str, set[str]] = {"birthplace": set(), "process": set(), "folder": set(), "command": set()}
    for line in sys.stdin:
        kind, charge, watch = json.loads(line)
        (charges[kind].add if watch else charges[kind].discard)(charge)
    for pid in [*map(int, charges["process"]), *_working_in(charges["birthplace"])]:
        _end_tree(pid)
    for folder in charges["folder"]:
        shutil.rmtree(folder, ignore_errors=True)
    for command in charges["command"]:
        with suppress(OSError, subprocess.SubprocessError):
            subprocess.run(json.loads(command), timeout=_COMMAND_SECONDS)


def _working_in(folders: set[str]) -> list[int]:
    if not folders:
        return []
    import psutil

    return [process.pid for process in psutil.process_iter(["cwd"]) if process.info["cwd"] in folders]


_guardian = _Guardian()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_guardian.forget)

if __name__ == "__main__":
    _stand_guard()
