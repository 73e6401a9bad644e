"""The Geant4 engine, as its callers see it. Geant4 itself runs in child processes."""

import atexit
import contextlib
import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array
from simopt.simulation.execution import RunFailed
from simopt.testbed.muon.geometry import Magnet

MAX_RUNS = 200
"""Runs after which a child is replaced, because Geant4 keeps every geometry that it has built."""

_idle: dict[int, list["_Child"]] = {}
"""Waiting children by the id of their parent, so that a forked process does not use another's."""


@dataclass(frozen=True)
class Geant4:
    """Transport by Geant4. Each process keeps a child for every thread that is simulating at once.

    Raises:
        SimoptError: When it is made, if Geant4 is not installed.
        RunFailed: When it is called, if the child crashed. The next call starts a new one.
    """

    def __post_init__(self) -> None:
        if importlib.util.find_spec("geant4_pybind") is None:  # an import here could start a download
            raise SimoptError(
                "The geant4 engine needs geant4_pybind, which is not installed. "
                'In the simopt checkout, run: pip install ".[geant4]"'
            )

    def __call__(self, magnets: Sequence[Magnet], muons: Array, rng: np.random.Generator) -> Array:
        """(n, 7) muons -> (n, 5): x, y, dx/dz, dy/dz and p after the last magnet; zeros for a lost muon."""
        idle = _idle.setdefault(os.getpid(), [])
        try:
            child = idle.pop()
        except IndexError:
            child = _Child()
        try:
            exits = child.run(list(magnets), muons, rng.integers(1, 2**31, size=len(muons)).tolist())
        except BaseException:
            child.close()
            raise
        if child.runs < MAX_RUNS:
            idle.append(child)
        else:
            child.close()
        return exits


class _Child:
    def __init__(self) -> None:
        self.runs = 0
        self.folder = tempfile.mkdtemp(prefix="simopt-geant4-")  # either process may remove it
        self.log = tempfile.TemporaryFile()  # noqa: SIM115 (open for the child's life)
        # -P keeps the working folder, where a user's files might shadow a module, off the child's path.
        command = [sys.executable, "-P", "-m", f"{__package__}.geant4_child", str(os.getpid()), self.folder]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self.log)

    def run(self, magnets: list[Magnet], muons: Array, seeds: list[int]) -> Array:
        assert self.process.stdin is not None and self.process.stdout is not None
        self.runs += 1
        try:
            pickle.dump((magnets, muons, seeds), self.process.stdin)
            self.process.stdin.flush()
            exits: Array = pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.process.kill()
            code = self.process.wait()
            self.log.seek(0)
            last = self.log.read()[-1_500:].decode(errors="replace").strip()
            raise RunFailed(f"Geant4 ended with exit code {code}. Its last output:\n{last}") from None
        return exits

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)
        for stream in (self.process.stdin, self.process.stdout, self.log):
            with contextlib.suppress(OSError):  # closing flushes, and the pipe is broken
                if stream is not None:
                    stream.close()


@atexit.register
def _close_idle() -> None:
    for child in _idle.pop(os.getpid(), []):
        child.close()
