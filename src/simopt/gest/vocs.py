"""A host's variables, objectives and constraints (its VOCS) as the arguments of an ``Optimizer``."""

from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from simopt.errors import SimoptError, require
from simopt.problem import Array

if TYPE_CHECKING:
    from gest_api import vocs as fields
else:
    fields = require("gest_api.vocs", "gest")


class Refusal(SimoptError, ValueError):
    """The standard asks for a ValueError."""


def check_vocs(vocs: Any) -> None:
    goals = list(vocs.objectives.values())
    if len(goals) != 1 or not isinstance(goals[0], fields.MinimizeObjective | fields.MaximizeObjective):
        raise Refusal("simopt needs exactly one objective, to minimise or maximise. Make the rest constraints.")
    for name, variable in vocs.variables.items():
        one_number = isinstance(variable, fields.ContinuousVariable) and _kind(variable) in "fiu"
        if isinstance(variable, fields.ContextualVariable) or not (one_number or hasattr(variable, "values")):
            raise Refusal(f"Variable {name!r} is not one number or choice. Make it a constant, a range or a set.")


def outputs_of(vocs: Any) -> list[str]:
    """The objective, and then whatever else is constrained."""
    return list(dict.fromkeys([*vocs.objectives, *vocs.constraints]))


def choices_of(vocs: Any) -> dict[str, dict[Any, Any]]:
    return {name: _choices(variable) for name, variable in vocs.variables.items() if hasattr(variable, "values")}


def problem_arguments(vocs: Any) -> dict[str, Any]:
    variables, choices, outputs = vocs.variables, choices_of(vocs), outputs_of(vocs)
    ranges = {name: tuple(variable.domain) for name, variable in variables.items() if name not in choices}
    whole = {name: (min(listed), max(listed)) for name, listed in choices.items() if _is_range(list(listed))}
    return {
        "start": {name: variable.default_value for name, variable in variables.items()},
        "bounds": {name: (ranges | whole).get(name) for name in variables},
        "integers": [*whole, *(name for name in ranges if _kind(variables[name]) != "f")],
        "values": {name: list(listed) for name, listed in choices.items() if name not in whole},
        "outputs": outputs,
        "maximize": isinstance(vocs.objectives[outputs[0]], fields.MaximizeObjective),
        "constraints": [
            partial(_excess, outputs.index(name), side, limit)
            for name, constraint in vocs.constraints.items()
            for side, limit in _limits(constraint)
        ],
    }


def with_observed_constraints(vocs: Any) -> Any:
    """A copy in which every constrained output is an observable as well."""
    vocs = vocs.model_copy(deep=True)
    for name in outputs_of(vocs)[1:]:
        vocs.observables.setdefault(name, fields.Observable(dtype=float))
    return vocs


def _kind(variable: Any) -> str:
    """NumPy's letter for a variable's type."""
    try:
        return "V" if isinstance(variable.dtype, tuple) else np.dtype(variable.dtype).kind
    except TypeError:
        return "V"


def _choices(variable: Any) -> dict[Any, Any]:
    """A discrete variable's values in a fixed order, by their labels: numbers if all are numbers, or else text."""
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in variable.values):
        return {value: value for value in sorted(variable.values)}
    return {repr(value) if not isinstance(value, str) else value: value for value in sorted(variable.values, key=repr)}


def _is_range(labels: list[Any]) -> bool:
    return all(isinstance(label, Integral) for label in labels) and labels[-1] - labels[0] + 1 == len(labels)


def _excess(column: int, side: int, limit: float, psi: Array, y: Array) -> Array:
    return side * (y[:, column] - limit)


def _limits(constraint: Any) -> list[tuple[int, float]]:
    """Pairs (side, limit), each meaning side * (value - limit) <= 0."""
    if isinstance(constraint, fields.BoundsConstraint):
        return [(-1, constraint.range[0]), (1, constraint.range[1])]
    return [(1 if isinstance(constraint, fields.LessThanConstraint) else -1, constraint.value)]
