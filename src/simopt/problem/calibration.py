"""Observed data, and the columns of ``y`` that are matched to it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from simopt.errors import SimoptError, warn
from simopt.problem.arrays import Array, as_array

MISFIT = "sum of squared residuals"
UNNAMED = "y"
"""The name of a calibration's series where the user gave none."""


def series(name: str, length: int) -> tuple[str, ...]:
    """The names of the columns of ``y`` that hold an output of ``length`` numbers."""
    return tuple(f"{name}[{index}]" for index in range(length))


def group_series(names: Sequence[str], plain: Collection[str] = ()) -> list[tuple[str, int]]:
    """Columns as outputs: each series by its name and length, and any other, or ``plain``, column with length 0."""
    groups: list[tuple[str, int]] = []
    for name in names:
        if groups and groups[-1][1] and name == f"{groups[-1][0]}[{groups[-1][1]}]":
            groups[-1] = groups[-1][0], groups[-1][1] + 1
        else:
            begins = name.endswith("[0]") and not any(own.casefold() == name.casefold() for own in plain)
            groups.append((name[:-3], 1) if begins else (name, 0))
    return groups


def match_outputs(outputs: tuple[str, ...], observed: Any, sigma: Any) -> tuple[tuple[str, ...], Any, Any]:
    """The columns of ``y``, those that are matched first, and the observed values and their errors in that order."""
    if not _has_names(observed):
        size = as_array(observed, "`observed`").size
        matched = outputs if len(outputs) == size else (*series(outputs[0] if outputs else UNNAMED, size), *outputs[1:])
        return matched, observed, sigma
    data = {str(name): as_array(values, f"`observed` for {name}") for name, values in dict(observed).items()}
    if not data:
        raise SimoptError("`observed` is empty. Give the values to match.")
    if _has_names(sigma):
        errors = {str(name): as_array(values, f"`sigma` for {name}") for name, values in dict(sigma).items()}
        if set(errors) != set(data) or any(errors[name].size not in (1, data[name].size) for name in data):
            raise SimoptError(f"`sigma` must have one error, or one for each value, for each of {list(data)}.")
        sigma = np.concatenate([np.resize(errors[name], data[name].size) for name in data])
    columns = [c for name, values in data.items() for c in (series(name, values.size) if values.ndim else [name])]
    others = [name for name in outputs if name not in data]
    return (*columns, *others), np.concatenate([values.reshape(-1) for values in data.values()]), sigma


def grids_of(columns: Sequence[str], observed: Any) -> dict[str, tuple[int, ...]]:
    """The shapes of those series that have more than one axis. ``columns`` is what ``match_outputs`` gave."""
    data = dict(observed) if _has_names(observed) else {group_series(columns)[0][0]: observed}
    shapes = {str(name): as_array(values, "`observed`").squeeze().shape for name, values in data.items()}
    return {name: shape for name, shape in shapes.items() if len(shape) > 1}


def _has_names(data: Any) -> bool:
    """Whether it is a dict, a data frame, or a pandas series with text labels."""
    labelled = hasattr(data, "iloc") and all(isinstance(label, str) for label in data.index)
    return isinstance(data, Mapping) or hasattr(data, "columns") or labelled


def measurements(observed: Any, sigma: Any) -> tuple[Array, Array]:
    """Both as flat arrays. A gap in the data, written as NaN, gets an infinite error."""
    observed, sigma = as_array(observed, "`observed`"), as_array(1.0 if sigma is None else sigma, "`sigma`")
    try:
        flat = sigma.size == observed.size and min(sigma.squeeze().ndim, observed.squeeze().ndim) < 2
        sigma = sigma if flat else np.broadcast_to(sigma, observed.shape)
    except ValueError:
        raise SimoptError(
            f"`sigma` has shape {sigma.shape} and `observed` {observed.shape}. Give one error, or one for each value."
        ) from None
    observed, sigma = observed.reshape(-1), sigma.reshape(-1)
    gaps = np.isnan(observed)
    if gaps.all() or np.isinf(observed).any():
        raise SimoptError(f"`observed` must hold finite numbers, with NaN for a gap, but is {observed!r:.80}.")
    if (wrong := ~(sigma > 0) & ~gaps).any():
        raise SimoptError(
            f"`sigma` is {sigma[wrong][0]:g} for observed value {wrong.argmax() + 1}. Give errors above zero."
        )
    if gaps.any():
        warn(f"{gaps.sum()} of the {len(gaps)} observed values are missing, and are left out of the loss.")
    return np.where(gaps, 0.0, observed), np.where(gaps, np.inf, sigma)
