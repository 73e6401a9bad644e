"""Simulators on their way to other processes. By cloudpickle, so lambdas and closures travel too."""

import sys
from functools import cached_property
from typing import Any

import cloudpickle

from simopt.errors import SimoptError
from simopt.problem import Simulator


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


class Parcel:
    """A simulator that is pickled at most once, and not at all if it stays in this process.

    Where it fails to load, the error waits for ``open``. So a Dask scheduler, which unpickles tasks only to
    pass them on, need not be able to import it.
    """

    def __init__(self, simulator: Simulator | None) -> None:
        self._simulator, self._fault = simulator, ""

    def open(self) -> Simulator:
        if self._simulator is None:
            raise SimoptError(
                f"A worker could not load the simulator ({self._fault}). Workers need the same packages, "
                "and the simulator's files at the same paths."
            )
        return self._simulator

    @cached_property
    def _packed(self) -> bytes:
        function = getattr(self._simulator, "func", self._simulator)  # of a functools.partial
        module = sys.modules.get(getattr(function, "__module__", ""))
        if module is None or _importable(module.__name__):
            return pack(self._simulator)
        cloudpickle.register_pickle_by_value(module)
        try:
            return pack(self._simulator)
        finally:
            cloudpickle.unregister_pickle_by_value(module)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self._packed,)


def _importable(module: str) -> bool:
    """False for a module that was loaded from a path, which a worker would not find by its name."""
    return any(finder.find_spec(module.partition(".")[0], None) for finder in sys.meta_path)


def _arrive(packed: bytes) -> Parcel:
    parcel = Parcel(None)
    parcel._packed = packed
    try:
        parcel._simulator = cloudpickle.loads(packed)
    except Exception as error:
        parcel._fault = str(error) if isinstance(error, SimoptError) else f"{type(error).__name__}: {error}"
    return parcel
