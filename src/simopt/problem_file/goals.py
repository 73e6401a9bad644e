"""The ``objective`` and ``constraints`` of a problem file, and the outputs that they need."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from simopt.errors import unknown
from simopt.problem import Constraint, Objective
from simopt.problem_file.functions import Function
from simopt.problem_file.section import Section, spelt

_OBJECTIVE = ("minimize", "maximize", "minimise", "maximise", "loss", "statistic", "quantile", "target")
_CONSTRAINT = ("output", "parameter", "function", "min", "max")


@dataclass(frozen=True)
class Goals:
    objective: Objective
    target: float | None
    constraints: tuple[Constraint, ...]
    outputs: tuple[str, ...]
    """The columns of ``y``: a plain objective's output first. Empty if a loss takes whatever comes."""
    written: dict[str, Any]
    """The definitions, for ``Problem.identity``."""


def read_goals(top: Section, parameters: Sequence[str], declared: Sequence[str]) -> Goals:
    """``declared`` is the simulator's list of outputs, the order in which the user's functions see them."""
    section = top.section("objective", _OBJECTIVE)
    objective, definition = _objective(section, declared)
    outputs = list(declared) if objective.loss else list(dict.fromkeys([objective.name, *declared]))
    constraints: list[Constraint] = []
    for item in top.sections("constraints", _CONSTRAINT):
        kind = item.one_of("output", "parameter", "function")
        if kind == "function":
            item.refuse(["min", "max"], "does not go with a function, whose mean must be at most zero")
            constraints.append(_from_function(item, [outputs.index(name) for name in declared]))
        elif kind == "parameter":
            name = _known(item, kind, parameters)
            constraints += _limits(item, name, _parameter(parameters.index(name)))
        else:
            if objective.loss and not declared:
                raise item.fault("with a loss, list the outputs in order, as simulator: {outputs: [...]}.")
            name = _known(item, kind, declared) if declared else spelt(item.text(kind), outputs) or item.text(kind)
            outputs += [] if name in outputs else [name]
            constraints += _limits(item, name, _output(outputs.index(name)))
    written = {"objective": definition, "constraints": [constraint.name for constraint in constraints]}
    return Goals(objective, section.number("target"), tuple(constraints), tuple(outputs), written)


def _objective(section: Section, declared: Sequence[str]) -> tuple[Objective, str]:
    key = "loss" if not any(key in section for key in _OBJECTIVE[:4]) and "loss" in section else None
    if key is None:
        key = section.one_of(*(key for key in _OBJECTIVE[:4] if key in section or key.endswith("ze")))
    if "quantile" in section:
        section.refuse(["statistic"], "does not go with a quantile")
    quantile = 0.5 if section.word("statistic", ("mean", "median")) == "median" else section.number("quantile")
    loss = None
    if "loss" in section:  # beside it, the value of minimize or maximize is only a label
        with section.blame("loss"):
            loss = Function(section.text("loss"), section.folder)
        name = section.text(key).rpartition(":")[2]
    else:
        name = _known(section, key, declared) if declared else section.text(key)
    with section.blame("quantile"):
        return Objective(loss, key.startswith("max"), quantile, name), loss.reference if loss else name


def _known(section: Section, key: str, names: Sequence[str]) -> str:
    if (name := spelt(section.text(key), names)) is None:
        raise section.fault(str(unknown("parameter" if key == "parameter" else "output", section[key], names)), key)
    return name


def _parameter(index: int) -> Callable[[Any, Any], Any]:
    return lambda psi, y: psi[index]


def _output(column: int) -> Callable[[Any, Any], Any]:
    return lambda psi, y: y[:, column]


def _limits(item: Section, name: str, value: Callable[[Any, Any], Any]) -> list[Constraint]:
    low, high = item.number("min"), item.number("max")
    if low is None and high is None:
        raise item.fault(f"{name} has no limit. Give it a min, a max or both.")
    if any(limit is not None and math.isinf(limit) for limit in (low, high)):
        raise item.fault("a limit is infinite. Leave it out.")
    if low is not None and high is not None and low >= high:
        raise item.fault(f"the min {low:g} is not below the max {high:g}. Leave room between them.")
    limits = [] if low is None else [Constraint(lambda psi, y: low - value(psi, y), f"{name} >= {low:.15g}")]
    if high is not None:
        limits.append(Constraint(lambda psi, y: value(psi, y) - high, f"{name} <= {high:.15g}"))
    return limits


def _from_function(item: Section, order: list[int]) -> Constraint:
    with item.blame("function"):
        function = Function(item.text("function"), item.folder)
    return Constraint(lambda psi, y: function(psi, y[:, order] if order else y), function.reference)
