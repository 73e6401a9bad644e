"""The many forms in which Python code returns numbers, as arrays."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from simopt.errors import OutputError
from simopt.problem import Array
from simopt.problem.arrays import as_array
from simopt.simulation.records import Estimate

_MISSING = ("NoneType", "NAType")  # None, and pandas.NA
_PLAIN = {float, int, bool, np.float64}


class Numbers(NamedTuple):
    """``values``, which are NaN where missing, and their standard ``errors`` if any was given as an ``Estimate``."""

    values: Array
    errors: Array | None = None

    @classmethod
    def of(cls, output: Any, what: str) -> "Numbers":
        if type(output).__name__ in _MISSING:
            return cls(np.array(np.nan))
        if isinstance(output, Estimate):
            return cls._estimated(output, what)
        if hasattr(output, "std_dev") and hasattr(output, "nominal_value"):  # from the package uncertainties
            return cls._estimated(Estimate(output.nominal_value, output.std_dev), what)
        if getattr(output, "dtype", None) == "O":
            output = output.tolist()
        if not isinstance(output, list | tuple) or set(map(type, output)) <= _PLAIN:
            return cls(as_array(output, what, OutputError))
        items = [cls.of(item, what) for item in output]
        shape = max((item.values.shape for item in items), key=len)
        if any(item.values.shape != shape and not item.gave_up for item in items):
            raise OutputError(f"{what} must be real numbers in rows of one length, but got {output!r:.80}.")
        return stack([item.apply(lambda array: np.broadcast_to(array, shape)) for item in items], np.stack)

    @classmethod
    def _estimated(cls, estimate: Estimate, what: str) -> "Numbers":
        mean, error = cls.of(estimate.mean, what).values, cls.of(estimate.error, f"{what}'s error").values
        if error.size not in (1, mean.size) or (error < 0).any():
            raise OutputError(
                f"{what} is {estimate!r:.120}. An Estimate needs a standard error of at least 0: "
                "one number, or one for each mean."
            )
        return cls(mean, np.resize(np.where(np.isfinite(error), error, np.nan), mean.shape))

    @property
    def gave_up(self) -> bool:
        """Whether this is a lone NaN, None or infinity, which is how many simulators give up on a whole run."""
        return self.values.ndim == 0 and not np.isfinite(self.values)

    def flattened(self, grid: tuple[int, ...] | None, what: str) -> "Numbers":
        """With trailing axes of the shape ``grid``, that of the observed data, made into one."""
        shape = self.values.shape
        if grid is None or sum(length > 1 for length in shape) < 2:
            return self
        if shape[-len(grid) :] == grid:
            return self.apply(lambda array: array.reshape(*shape[: -len(grid)], -1))
        if self.values.size == math.prod(grid):
            raise OutputError(f"{what} has shape {shape}, but the observed data have {grid}. Transpose one of them.")
        return self

    def apply(self, change: Callable[[Array], Array]) -> "Numbers":
        """The same reshaping or indexing of both arrays."""
        return Numbers(change(self.values), None if self.errors is None else change(self.errors))


def stack(parts: list[Numbers], join: Callable[[list[Array]], Array]) -> Numbers:
    """Join the values and the errors. A plain number beside an ``Estimate`` is exact."""
    errors = [np.zeros_like(part.values) if part.errors is None else part.errors for part in parts]
    return Numbers(join([p.values for p in parts]), join(errors) if any(p.errors is not None for p in parts) else None)


def by_name(output: Any) -> dict[str, Any] | None:
    """The named parts of a dict, data frame, labelled series, named tuple, dataclass or structured array."""
    if isinstance(output, Mapping):
        return {str(name): part for name, part in output.items()}
    if isinstance(output, Estimate):
        means, errors = by_name(output.mean), by_name(output.error)
        return means and {n: Estimate(m, output.error if errors is None else errors.get(n)) for n, m in means.items()}
    if dataclasses.is_dataclass(output):
        return {field.name: getattr(output, field.name) for field in dataclasses.fields(output)}
    if isinstance(output, SimpleNamespace):
        return dict(vars(output))
    if hasattr(output, "_asdict"):
        return output._asdict()
    if hasattr(output, "columns"):
        return {str(name): output[name] for name in output.columns}
    if hasattr(output, "iloc") and len(output) > 0 and all(isinstance(label, str) for label in output.index):
        return dict(output)
    if names := getattr(getattr(output, "dtype", None), "names", None):
        return {name: output[name] for name in names}
    if isinstance(output, list) and (first := next((row for row in output if isinstance(row, Mapping)), None)):
        return {str(name): [row.get(name) if isinstance(row, Mapping) else None for row in output] for name in first}
    return None
