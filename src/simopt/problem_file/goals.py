"""The ``objective`` and ``constraints`` of a problem file, and the outputs that they need."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simopt.errors import SimoptError, unknown
from simopt.problem import Constraint, Objective, Parameter
from simopt.problem.calibration import MISFIT, group_series, match_outputs
from simopt.problem.expression import Expression, relations
from simopt.problem_file import observations
from simopt.problem_file.functions import Function
from simopt.problem_file.section import Section, spelt

_DIRECTIONS = ("minimize", "maximize", "minimise", "maximise")
_OBJECTIVE = (*_DIRECTIONS, "loss", "match", *observations.KEYS, "statistic", "quantile", "target")
_CONSTRAINT = ("output", "parameter", "expression", "function", "min", "max")
_MEANT_AS_FORMULA = re.compile(r"\s[-+*/^]+$|\($|__\w+__|^(?!.*\w\s+[\w(\[]).*(?:\s[-+*/^]+\s|\*\*)")
"""What the name of an output hardly holds. Text with this that is no expression is refused before any run. Words
side by side, as in ``Mass flow / area``, mark a name."""

Value = Callable[[Any, Any], Any]


@dataclass
class Columns:
    """The columns of ``y``, gathered as the goals name them.

    ``declared`` is the simulator's list of outputs, the order in which the user's functions see them, and ``series``
    are those of them that hold many numbers; None if the simulator is a function, which does not say.
    """

    parameters: Sequence[Parameter]
    declared: Sequence[str]
    series: Collection[str] | None
    names: list[str] = field(default_factory=list)
    derived: dict[str, Expression] = field(default_factory=dict)
    matched: tuple[str, ...] = ()
    """The first of ``names``, which a calibration compares with its data."""

    @property
    def required(self) -> list[str]:
        """The outputs that the simulator must give."""
        others = [name for name in self.names[len(self.matched) :] if name not in self.derived]
        return [*(name for name, _ in group_series(self.matched, self.declared)), *others]

    @property
    def optional(self) -> list[str]:
        """Those to read if it gives them: until it has run, an expression may as well be the name of an output."""
        names = (name for text, formula in self.derived.items() for name in (text, *formula.outputs))
        return [] if self.declared else [name for name in dict.fromkeys(names) if name not in self.required]

    def add_declared(self) -> None:
        known = {*self.required, *(self.series or ())}
        self.names += [name for name in self.declared if name not in known]

    def parse(self, text: str) -> str | Expression:
        """The name of an output, or else an expression."""
        parameters = [parameter.name for parameter in self.parameters]
        if self.declared:
            name = None if text in parameters and text not in self.declared else spelt(text, self.declared)
            if name is None and text.isidentifier() and not spelt(text, parameters):
                raise unknown("output", text, [*self.declared, *parameters])
            found: str | Expression = name or Expression(text, self.parameters, self.declared)
        elif text.isidentifier() and text not in parameters:
            found = spelt(text, self.required) or text
        else:
            try:
                found = Expression(text, self.parameters)
            except SimoptError as error:
                if _MEANT_AS_FORMULA.search(text):
                    raise SimoptError(f"{error} If it is an output's name, list it under simulator.outputs.") from None
                found = text
        if isinstance(found, Expression) and found.outputs == (found.text.strip("`"),):
            found = found.outputs[0]
        if isinstance(found, Expression) and not (found.outputs or found.parameters):
            raise SimoptError(f"{text!r} is a plain number. Name an output or a parameter.")
        many = {*(self.series or ()), *(name for name, length in group_series(self.matched) if length)}
        if wrong := many.intersection([found] if isinstance(found, str) else found.outputs):
            raise SimoptError(
                f"{wrong.pop()} is a series, which only `match` takes. Add an output with one number of it, "
                "such as its `take: max`."
            )
        return found

    def add(self, found: str | Expression) -> int:
        name = found if isinstance(found, str) else found.text
        if isinstance(found, Expression):
            self.derived[name] = found
        self.names += [] if name in self.names else [name]
        return self.names.index(name)

    def value(self, found: str | Expression, may_be_a_name: bool = True) -> Value:
        """A function of ``psi`` and ``y``. It gets a column of its own only where its outputs may be missing."""
        if isinstance(found, str) or (may_be_a_name and not self.declared):
            column = self.add(found)
            return lambda psi, y: y[:, column]
        columns = {name: self.add(spelt(name, self.required) or name) for name in found.outputs}
        return lambda psi, y: found(psi, {name: y[:, column] for name, column in columns.items()})


@dataclass(frozen=True)
class Goals:
    objective: Objective
    target: float | None
    constraints: tuple[Constraint, ...]
    written: dict[str, Any]
    """The definitions, for ``Problem.identity``."""


def read_goals(top: Section, columns: Columns) -> Goals:
    """Fills ``columns``: the objective's come first. They stay empty if a loss takes whatever comes."""
    section = top.section("objective", _OBJECTIVE)
    objective, definition = _objective(section, columns)
    columns.add_declared()
    constraints: list[Constraint] = []
    for number, item in enumerate(top.listed("constraints"), 1):
        place = f"constraints[{number}]"
        with top.blame(place):
            if isinstance(item, str):
                constraints += _compared(item, columns)
            else:
                constraints += _constraint(Section(item, top.file, place, _CONSTRAINT), columns)
            if objective.loss and columns.names and not columns.declared:
                raise SimoptError("with a loss, list the outputs in order, as simulator: {outputs: [...]}.")
    written = {"objective": definition, "constraints": [constraint.name for constraint in constraints]}
    return Goals(objective, section.number("target"), tuple(constraints), written)


def _objective(section: Section, columns: Columns) -> tuple[Objective, str]:
    if "quantile" in section:
        section.refuse(["statistic"], "does not go with a quantile")
    quantile = 0.5 if section.word("statistic", ("mean", "median")) == "median" else section.number("quantile")
    with section.blame("quantile"):
        Objective(quantile=quantile)
    if "match" in section:
        section.refuse([*_DIRECTIONS, "loss"], "does not go with `match`, which minimises the squared residuals")
        return _calibration(section, columns, quantile), f"match {', '.join(columns.required)}"
    section.refuse(observations.KEYS, "goes with `match`, which is missing")
    key = "loss" if not any(key in section for key in _DIRECTIONS) and "loss" in section else None
    if key is None:
        key = section.one_of(*(key for key in _DIRECTIONS if key in section or key.endswith("ze")))
    if "loss" in section:  # beside it, the value of minimize or maximize is only a label
        with section.blame("loss"):
            loss = Function(section.text("loss"), section.folder)
        return Objective(loss, key.startswith("max"), quantile, section.text(key).rpartition(":")[2]), loss.reference
    with section.blame(key):
        name = columns.names[columns.add(columns.parse(section.text(key)))]
    return Objective(None, key.startswith("max"), quantile, name), name


def _calibration(section: Section, columns: Columns, quantile: float | None) -> Objective:
    outputs = list(section.names("match"))
    if not outputs:
        raise section.fault("name the output that is to match the data.", "match")
    if columns.declared:
        outputs = [_known(section, "match", "output", name, columns.declared) for name in outputs]
    observed, sigma = observations.read_observations(section, outputs)
    for name, values in observed.items():
        if columns.series is not None and name not in columns.series and values.size > 1:
            raise section.fault(
                f"{name} is one number per run, but {values.size} are observed. Under simulator.outputs, "
                f"write {name}: {{column: {name}, take: all}}.",
                "match",
            )
        if columns.series is not None:
            observed[name] = np.atleast_1d(values) if name in columns.series else values.reshape(())
    with section.blame():
        columns.matched, data, errors = match_outputs((), observed, sigma)
        columns.names += columns.matched
        return Objective(quantile=quantile, name=MISFIT, observed=data, sigma=errors)


def _known(section: Section, key: str, kind: str, name: str, names: Sequence[str]) -> str:
    if (known := spelt(name, names)) is None:
        raise section.fault(str(unknown(kind, name, names)), key)
    return known


def _constraint(item: Section, columns: Columns) -> list[Constraint]:
    kind = item.one_of("output", "parameter", *(["expression"] if "expression" in item else []), "function")
    if kind == "function":
        item.refuse(["min", "max"], "does not go with a function, whose mean must be at most zero")
        return [_from_function(item, columns)]
    with item.blame(kind):
        if kind == "parameter":
            name = _known(item, kind, kind, item.text(kind), [parameter.name for parameter in columns.parameters])
            value = columns.value(Expression(f"`{name}`", columns.parameters, ()), may_be_a_name=False)
        else:
            found = columns.parse(item.text(kind))
            name, value = found if isinstance(found, str) else found.text, columns.value(found, kind == "output")
    low, high = item.number("min"), item.number("max")
    if low is None and high is None:
        raise item.fault(f"{name} has no limit. Give it a min, a max or both.")
    if any(limit is not None and math.isinf(limit) for limit in (low, high)):
        raise item.fault("a limit is infinite. Leave it out.")
    if low is not None and high is not None and low >= high:
        raise item.fault(f"the min {low:g} is not below the max {high:g}. Leave room between them.")
    return [_limit(name, value, side, limit) for side, limit in ((-1, low), (1, high)) if limit is not None]


def _compared(text: str, columns: Columns) -> list[Constraint]:
    """From text such as ``flood <= 0.1`` or ``wait <= 2 * service``."""
    constraints = []
    for left, relation, right in relations(text):
        if relation in ("==", "!="):
            raise SimoptError(
                f"{text!r} needs room for noise: give a range, as in 0.99 <= density <= 1.01. "
                "An equality of parameters belongs under `require`."
            )
        side = 1 if relation[0] == "<" else -1
        if _number(left) is not None:
            left, right, side = right, left, -side
        if (limit := _number(right)) is None:
            sides = [columns.parse(text) for text in (left, right)]
            first, second = (columns.value(found, isinstance(found, str) or bool(found.outputs)) for found in sides)
            name = f"{left} - {right}" if right.isidentifier() else f"{left} - ({right})"
            constraints.append(_limit(name, lambda psi, y, a=first, b=second: a(psi, y) - b(psi, y), side, 0.0))
        else:
            found = columns.parse(left)
            value = columns.value(found, isinstance(found, str) or bool(found.outputs))
            constraints.append(_limit(found if isinstance(found, str) else left, value, side, limit))
    return constraints


def _number(text: str) -> float | None:
    try:
        formula = Expression(text, (), ())
    except SimoptError:
        return None
    return float(formula(np.empty(0)))


def _limit(name: str, value: Callable[..., Any], side: int, limit: float) -> Constraint:
    title = f"{name} {'<=' if side > 0 else '>='} {limit:.15g}"
    return Constraint(lambda psi, y: side * (value(psi, y) - limit), title, name, limit, side)


def _from_function(item: Section, columns: Columns) -> Constraint:
    with item.blame("function"):
        function = Function(item.text("function"), item.folder)
    owners = [name for name, length in group_series(columns.names, columns.declared) for _ in range(length or 1)]
    order = [column for name in columns.declared for column, owner in enumerate(owners) if owner == name]
    return Constraint(lambda psi, y: function(psi, y[:, order] if order else y), function.reference)
