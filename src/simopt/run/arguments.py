"""The arguments of ``minimize`` and ``Optimizer`` as a ``Problem``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simopt.errors import SimoptError, unknown
from simopt.problem import Constraint, Fidelity, Inputs, Objective, Parameter, Problem, Simulator, Space
from simopt.problem.arrays import as_count, as_number


def build_problem(
    simulate: Simulator,
    *,
    start: Any,
    bounds: Any,
    log: Sequence[str | int],
    inputs: Any,
    outputs: Sequence[str] | None,
    loss: Any,
    maximize: bool,
    quantile: float | None,
    constraints: Any,
    target: float | None,
    fidelities: Sequence[tuple[Simulator, float]] = (),
    timeout: float | None = None,
    retries: int = 0,
) -> Problem:
    constraints = _listed(constraints, "constraints")
    cheaper = [_pair(pair, "A fidelity", "(simulator, cost)") for pair in _listed(fidelities, "fidelities")]
    functions = [("simulate", simulate), *(("A constraint", c) for c in constraints)]
    for what, function in [*functions, *(("A fidelity", f) for f, _ in cheaper), ("The loss", loss or len)]:
        if not callable(function):
            raise SimoptError(f"{what} must be a function, but got {function!r:.80}.")
    if timeout is not None and not as_number(timeout, "The timeout") > 0:
        raise SimoptError(f"The timeout is {timeout}. Give seconds above zero.")
    names = tuple(map(str, _listed(outputs, "outputs"))) or None
    quantile = None if quantile is None else as_number(quantile, "The quantile")
    return Problem(
        "the problem",
        _space(start, bounds, _listed(log, "log")),
        simulate,
        _inputs(inputs),
        Objective(loss, bool(maximize), quantile, names[0] if names and loss is None else "loss"),
        tuple(Constraint(function, f"Constraint {index}") for index, function in enumerate(constraints)),
        names,
        tuple(sorted((Fidelity(f, as_number(c, "A fidelity's cost")) for f, c in cheaper), key=lambda f: -f.cost)),
        timeout=timeout,
        retries=as_count(retries, "retries", least=0),
        target=None if target is None else as_number(target, "The target"),
    )


def _listed(values: Any, what: str) -> list[Any]:
    if values is None:
        return []
    if isinstance(values, str) or callable(values):
        return [values]
    try:
        return list(values)
    except TypeError:
        raise SimoptError(f"{what} must be a list, but got {values!r:.80}.") from None


def _pair(values: Any, what: str, form: str) -> tuple[Any, Any]:
    try:
        first, second = values
    except (TypeError, ValueError):
        raise SimoptError(f"{what} must be a pair {form}, but got {values!r:.80}.") from None
    return first, second


def _space(start: Any, bounds: Any, log: list[Any]) -> Space:
    if not isinstance(start, Mapping):
        values = [start] if np.isscalar(start) else _listed(start, "start")
        start = {f"psi{index}": value for index, value in enumerate(values)}
    names = [str(name) for name in start]
    if not names:
        raise SimoptError("start is empty. Give a value for each parameter.")
    if not isinstance(bounds, Mapping):
        pairs = [None] * len(names) if bounds is None else _listed(bounds, "bounds")
        if len(pairs) != len(names):
            raise SimoptError(
                f"bounds needs a (low, high) for each parameter: expected {len(names)}, got {len(pairs)}."
            )
        bounds = dict(zip(names, pairs, strict=True))
    logs = [names[key] if isinstance(key, int) and 0 <= key < len(names) else key for key in log]
    for name in (*bounds, *logs):
        if name not in names:
            raise unknown("parameter", name, names)
    parameters = []
    for name, value in zip(names, start.values(), strict=True):
        pair = bounds.get(name)
        low, high = (None, None) if pair is None else _pair(pair, f"The bounds of {name}", "(low, high)")
        low = -math.inf if low is None else as_number(low, f"The lower bound of {name}")
        high = math.inf if high is None else as_number(high, f"The upper bound of {name}")
        first = None if value is None else as_number(value, f"The start of {name}")
        parameters.append(Parameter(name, first, low, high, name in logs))
    return Space(parameters)


def _inputs(inputs: Any) -> Inputs:
    if inputs is None:
        return Inputs.none()
    if isinstance(inputs, Mapping):
        return Inputs.from_distributions(inputs)
    if callable(inputs):
        return Inputs.from_function(inputs)
    return Inputs.from_table(inputs, [str(name) for name in getattr(inputs, "columns", ())])
