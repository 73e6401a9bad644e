"""Users' values as numbers and float64 arrays."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simopt.errors import SimoptError

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]


def as_array(values: Any, what: str, error: type[SimoptError] = SimoptError) -> Array:
    """A float64 copy of an array, tensor, list or number. ``what`` names it in the error. Masked is NaN."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()  # NumPy has no bfloat16
    try:
        if values is None or np.iscomplexobj(values):
            raise TypeError
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise error(f"{what} must be real numbers, but got {values!r:.80}.") from None


def as_number(value: Any, what: str) -> float:
    """``value`` as a float, which may be infinite but not NaN."""
    number = as_array(value, what)
    if number.ndim or np.isnan(number) or isinstance(value, bool):
        raise SimoptError(f"{what} must be a number, but got {value!r:.80}.")
    return float(number)


def as_count(value: Any, what: str, least: int = 1) -> int:
    """``value`` as a whole number of at least ``least``; ``1e4`` is one."""
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if isinstance(value, bool) or not whole or value < least:
        raise SimoptError(f"{what} must be a whole number of at least {least}, but got {value!r:.80}.")
    return int(value)
