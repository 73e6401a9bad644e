"""Simulators on their way to other processes. By cloudpickle, so lambdas and closures travel too."""

import os
import socket
import sys
import threading
import uuid
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from simopt.errors import SimoptError
from simopt.problem import Simulator
from simopt.simulation.generators import OwnGenerators, find_generators

MAX_COPIES = 16
"""Simulators that one thread of a worker keeps alive. A Dask worker serves run after run."""


def pack(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except SimoptError:
        raise
    except Exception as error:
        raise SimoptError(
            f"The simulator cannot be sent to a worker, because it cannot be pickled ({error}). Open files, "
            "locks and libraries inside the function, or define it at the top of an importable module."
        ) from error


class Copy:
    """A simulator as one thread of a worker keeps it from job to job."""

    def __init__(self, packed: bytes, *, at_home: bool) -> None:
        _allow_children()
        others = find_generators() if at_home else None
        try:
            self.simulator: Simulator = cloudpickle.loads(packed)
        except Exception as error:
            fault = str(error) if isinstance(error, SimoptError) else f"{type(error).__name__}: {error}"
            raise SimoptError(
                f"A worker could not load the simulator ({fault}). Workers need the same packages, "
                "and the simulator's files at the same paths."
            ) from None
        self.name = uuid.uuid4().hex
        self.generators = OwnGenerators(others)
        self.is_original = False
        """Whether it goes on with the streams of its generators, as the simulator itself would have."""


class _Copies(threading.local):
    def __init__(self) -> None:
        self.by_parcel: dict[str, Copy] = {}


_copies = _Copies()


class Parcel:
    """A simulator that is pickled at most once, and not at all if it stays in this process."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator

    @cached_property
    def _shipped(self) -> tuple[str, tuple[str, int], bytes]:
        return uuid.uuid4().hex, _this_process(), self._pack()

    def _pack(self) -> bytes:
        function = getattr(self.simulator, "func", self.simulator)  # of a functools.partial
        module = sys.modules.get(getattr(function, "__module__", ""))
        if module is None or _importable(module):
            return pack(self.simulator)
        cloudpickle.register_pickle_by_value(module)
        try:
            return pack(self.simulator)
        finally:
            cloudpickle.unregister_pickle_by_value(module)

    def __reduce__(self) -> tuple[Any, ...]:
        with _packing:  # the threads of an executor must agree on one name
            return Delivery, self._shipped


_packing = threading.RLock()


class Delivery:
    """A parcel that has arrived. Only ``open`` loads it, so a Dask scheduler need not be able to import it."""

    def __init__(self, name: str, home: tuple[str, int], packed: bytes) -> None:
        self._name, self._home, self._packed = name, home, packed

    def open(self) -> Copy:
        """This thread's copy, which is loaded once."""
        copies = _copies.by_parcel
        copy = copies.pop(self._name, None) or Copy(self._packed, at_home=self._home == _this_process())
        copies[self._name] = copy
        if len(copies) > MAX_COPIES:
            del copies[next(iter(copies))]
        return copy


def _allow_children() -> None:
    """A Dask worker is a daemonic process, which ``multiprocessing`` forbids to have children.

    It has also inherited the start method "spawn", under which children cannot find a module loaded from a path.
    """
    if (multiprocessing := sys.modules.get("multiprocessing")) and multiprocessing.current_process().daemon:
        multiprocessing.current_process().daemon = False
        multiprocessing.set_start_method(None, force=True)


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _importable(module: ModuleType) -> bool:
    """False for a module that was loaded from a path. By its name, a worker would find nothing, or another module."""
    package = module.__name__.partition(".")[0]
    spec = next(filter(None, (finder.find_spec(package, None) for finder in sys.meta_path)), None)
    if spec is None or not (file := getattr(module, "__file__", None)):
        return spec is not None
    places = spec.submodule_search_locations or [spec.origin or ""]
    return spec.origin == "frozen" or any(Path(file).resolve().is_relative_to(Path(p).resolve()) for p in places)
