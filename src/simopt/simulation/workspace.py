"""The folder of one run of a program: what is put into it, and what is read from it afterwards."""

import hashlib
import itertools
import re
import shutil
import stat
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from simopt.errors import OutputError, SimoptError
from simopt.files.text import read_text, undecorated
from simopt.files.workbook import is_workbook, read_sheets
from simopt.problem import Array

STREAMS = {"stdout": "standard output", "stderr": "standard error"}
_TAIL_BYTES = 2_000
_COMPLAINT = re.compile(r"(?i)(?<!no )(?<!0 )(?:error|exception|\bfatal|\binvalid|\bcannot|\bfailed|not found)\b")
_MOST_LISTED = 20


class Workspace:
    """``folder`` is the program's working folder. Its two streams lie beside that, where it does not see them."""

    def __init__(self, scratch: Path) -> None:
        self.scratch, self.folder = scratch, scratch / "run"
        self.folder.mkdir()
        self._copied: dict[Path, tuple[int, int]] = {}

    def stream(self, name: str) -> Path:
        return self.scratch / name

    def copy(self, sources: Mapping[str, str]) -> None:
        """Copy files and folders, by their names in the run. Links are followed, so no run writes to an original."""
        for name, source in sources.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            if Path(source).is_dir():
                shutil.copytree(source, self.folder / name, copy_function=self._copy_file, dirs_exist_ok=True)
            else:
                self._copy_file(source, str(self.folder / name))
            for path in [self.folder / name, *(self.folder / name).rglob("*")]:
                path.chmod(path.stat().st_mode | stat.S_IWUSR)

    def _copy_file(self, source: str, target: str) -> None:
        shutil.copy2(source, target)
        self._copied[Path(target)] = _stamp(Path(target))

    def write(self, name: str, text: str) -> Path:
        file = self.folder / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
        return file

    def written(self, name: str) -> list[Path]:
        """The files that ``name``, which may have wildcards, stands for. A copy of an old result is none of them."""
        exact = self.folder / name
        found = [exact] if exact.exists() or not set(name) & set("*?[") else sorted(self.folder.glob(name))
        return [file for file in found if file.is_file() and self._copied.get(file) != _stamp(file)]

    def read(self, name: str, program: str, limit: int) -> tuple[str, str]:
        """The text of a stream or of a file that the program wrote, and what errors call it."""
        if name in STREAMS and not self.written(name):
            file, source = self.stream(name), f"The {'output' if name == 'stdout' else STREAMS[name]} of {program}"
        elif len(files := self.written(name)) == 1:
            file, source = files[0], f"The file {files[0].relative_to(self.folder).as_posix()} of {program}"
        else:
            there = [path.relative_to(self.folder).as_posix() for path in (files or self.written("**/*"))]
            got = f"{len(files)} such files" if files else "no such file"
            raise OutputError(
                f"{program} exited with code 0: expected it to write {name} in its working folder, got {got}. "
                f"The folder holds {', '.join(there[:_MOST_LISTED]) or 'nothing new'}."
            )
        if size(file) > limit:
            raise OutputError(f"{source} is larger than the limit of {limit:,} bytes. Write less.")
        try:
            return "\n".join(read_sheets(file, limit).values()) if is_workbook(file) else undecorated(
                read_text(file, limit)
            ), source
        except SimoptError:
            raise OutputError(f"{source} cannot be read: expected text, got binary data. Print text.") from None

    def _tail(self, stream: str) -> str:
        with self.stream(stream).open("rb") as file:
            file.seek(max(size(self.stream(stream)) - _TAIL_BYTES, 0))
            return undecorated(file.read(_TAIL_BYTES).decode(errors="replace")).strip()

    def ending(self, *streams: str) -> str:
        """How those of ``streams`` end that are not empty, on lines of their own."""
        return "".join(f"\nIts {STREAMS[name]} ends with:\n{tail}" for name in streams if (tail := self._tail(name)))

    def complaint(self) -> str:
        """The line near the end of either stream that most looks like the cause of a failure.

        That is the first with a word such as "error" in it, as later ones tend to report the consequences. A Python
        traceback has its cause last.
        """
        out, err = (self._tail(name).splitlines() for name in STREAMS)
        traceback = any(line.startswith("Traceback") or line.startswith('  File "') for line in err)
        lines = [line for line in (*err, *out) if _COMPLAINT.search(line)]
        shouted = [line for line in lines if re.match(r"(?i)\W*(?:fatal|error)\b(?!\s*=)", line)]
        candidates = (err[-1:] if traceback else []) or shouted or lines or err[-1:] or out[-1:]
        return " ".join(candidates[0].split())[:200] if candidates else ""

    def save(self, target: Path, description: str) -> Path | None:
        """Move the folder, with the streams, to ``target`` or beside it. A full disk must not cost a run its result."""
        try:
            self.write("simopt-run.txt", description)
            for name in STREAMS:
                if self.stream(name).exists():
                    self.stream(name).rename(self.folder / f"simopt-{name}.txt")
            target = _new_folder(target)
            for entry in list(self.folder.iterdir()):
                shutil.move(entry, target)
        except OSError:
            return None
        return target


def design_name(psi: Array) -> str:
    """The name of the folder in which a design's runs are kept."""
    return f"design-{hashlib.sha256((np.asarray(psi, '<f8') + 0.0).tobytes()).hexdigest()[:10]}"


def _new_folder(wanted: Path) -> Path:
    """A retry, or another worker, may have taken the name."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    folder, numbers = wanted, itertools.count(2)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = wanted.with_name(f"{wanted.name}-{next(numbers)}")
        else:
            return folder


def size(file: Path) -> int:
    try:
        return file.stat().st_size
    except OSError:
        return 0


def _stamp(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_mtime_ns, status.st_size
