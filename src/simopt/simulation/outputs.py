"""The one place where a simulator's output is checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from simopt.errors import OutputError
from simopt.problem import Array
from simopt.problem.arrays import as_array
from simopt.simulation.records import Outcome

MAX_OUTPUTS = 1_000
"""Of those that the problem does not name: more are likely to be samples along the wrong axis."""


@dataclass(frozen=True)
class Failure:
    """A run that gave no output: it raised, crashed or ran out of time."""

    message: str
    malformed: bool = False
    """A command printed something unreadable. That is a mistake in the set-up until some run has worked."""


class Layout:
    """The form of one simulator's output, learned from the first run that returns any."""

    def __init__(self, names: tuple[str, ...] | None) -> None:
        self.names = names
        self.single: bool | None = None
        """Whether it gives one number per run; None while unknown."""

    def learn(self, outcome: Outcome) -> None:
        if self.single is None and outcome.y.size:
            self.names, self.single = outcome.names, outcome.single

    def accept(self, output: Any, samples: int, seconds: float = 0.0) -> Outcome:
        """The outcome of a run of ``samples`` samples that gave ``output``.

        Raises:
            OutputError: The output has the wrong shape, or lacks a column.
        """
        if isinstance(output, Failure):
            if output.malformed and self.single is None:
                raise OutputError(output.message)
            return Outcome(np.empty((samples, 0)), error=output.message, seconds=seconds)
        if isinstance(output, Mapping) or hasattr(output, "columns"):
            y, names, single = self._named(dict(output), samples)
        else:
            y, names, single = self._plain(as_array(output, "The simulator's output", OutputError), samples)
        bad = int((~np.isfinite(y).all(axis=1)).sum())
        error = f"The simulator returned NaN or infinity for {bad} of {samples} samples." if bad else None
        return Outcome(y, names, single, error, seconds)

    def _named(self, output: dict[Any, Any], samples: int) -> tuple[Array, tuple[str, ...], bool]:
        given = {str(name): column for name, column in output.items()}
        folded = {name.casefold(): column for name, column in given.items()}
        names = self.names or tuple(given)
        if not names or any(name.casefold() not in folded for name in names):
            raise OutputError(
                f"The simulator's output lacks a column: expected {list(names) or 'at least one'}, "
                f"got {list(given)}. Use the same names in the simulator and the problem."
            )
        columns = [as_array(given.get(n, folded[n.casefold()]), f"Output {n!r}", OutputError) for n in names]
        single = all(column.ndim == 0 for column in columns)
        for name, column in zip(names, columns, strict=True):
            if column.shape != (samples,) and (column.ndim or (single and samples > 1)):
                raise OutputError(
                    f"Output {name!r} must hold a number per sample: expected shape {(samples,)}, got {column.shape}."
                )
        return np.column_stack([np.broadcast_to(column, samples) for column in columns]), names, single

    def _plain(self, output: Array, samples: int) -> tuple[Array, tuple[str, ...], bool]:
        if output.ndim == 0 and self.single is not None and not np.isfinite(output):
            assert self.names is not None  # a lone NaN is how many simulators give up on a whole run
            return np.full((samples, len(self.names)), np.nan), self.names, self.single
        if self.names and samples == 1 and output.size == len(self.names) > 1 and output.shape[0] > 1:
            return output.reshape(1, -1), self.names, True
        y = output.reshape(-1, 1) if output.ndim < 2 else output
        width = len(self.names) if self.names else y.shape[1]
        if y.shape != (samples, width) or not width:
            expected = f"({samples}, {width}) for {list(self.names)!s:.200}" if self.names else f"({samples}, m)"
            if not self.names or width == 1:
                expected = f"({samples},) or {expected}"
            raise OutputError(
                f"The simulator's output has the wrong shape: expected {expected}, got {output.shape}. "
                "Return a row for each row of x, or a single number from every run."
            )
        if width > MAX_OUTPUTS and not self.names:
            raise OutputError(f"The simulator gave {width:,} outputs; the limit is {MAX_OUTPUTS:,}. Return fewer.")
        return y, self.names or tuple(f"y{index}" for index in range(width)), output.ndim == 0
