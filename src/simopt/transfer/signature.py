"""What a family surrogate is a model of: the names and meanings of its columns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from simopt.problem import Array, Objective, Parameter, Problem
from simopt.problem.budget import USUAL_DESIGNS, USUAL_SAMPLES

_PARAMETER_FIELDS = [field.name for field in fields(Parameter) if field.name != "written"]
SMALLEST_RUN, FEWEST_RUNS = 30, 4
"""A run is taken to be at most this fraction of the training, or these samples."""


@dataclass(frozen=True)
class Limit:
    """A ``Constraint`` without its function."""

    name: str
    quantity: str | None
    limit: float
    side: int


@dataclass(frozen=True)
class Signature:
    """The surrogate's columns are the outputs, the signed loss, and the constraints.

    Attributes:
        conditions: The fixed parameters whose values differ between members.
        restricted: Whether the space has known constraints, whose functions a checkpoint cannot hold.
        samples, designs: The budget of one run without a checkpoint.
    """

    parameters: tuple[Parameter, ...]
    conditions: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    objective: str
    maximize: bool
    quantile: float | None
    limits: tuple[Limit, ...]
    restricted: bool
    samples: int
    designs: int

    @classmethod
    def of(cls, problem: Problem, conditions: Sequence[str], outputs: Sequence[str]) -> "Signature":
        space, objective = problem.space, problem.objective
        return cls(
            tuple(
                replace(p, start=s, written=None) for p, s in zip(space.parameters, space.start.tolist(), strict=True)
            ),
            tuple(conditions),
            problem.inputs.names,
            tuple(outputs),
            objective.name,
            objective.maximize,
            objective.quantile,
            tuple(Limit(c.name, c.quantity, float(c.limit), c.side) for c in problem.constraints),
            space.constrained,
            *run_size(problem),
        )

    def trained_on(self, samples: int) -> "Signature":
        """With a run's size that the training's bears out. A problem that states no budget has a large one."""
        most = min(self.samples, max(SMALLEST_RUN, samples // FEWEST_RUNS))
        return replace(self, samples=most, designs=min(self.designs, most))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def loss(self) -> int:
        """The column of the signed loss. Those of the constraints follow it."""
        return len(self.outputs)

    @property
    def level(self) -> float | None:
        """The quantile of the signed loss to minimise, or None for its mean."""
        return Objective(maximize=self.maximize, quantile=self.quantile).level

    @property
    def columns(self) -> int:
        return len(self.outputs) + 1 + len(self.limits)

    @cached_property
    def varying(self) -> list[int]:
        """The parameters that the surrogate depends on."""
        return [i for i, p in enumerate(self.parameters) if p.low < p.high or p.name in self.conditions]

    def features(self, psi: Array) -> Array:
        """(n, parameters) -> (n, features): logarithms on a log scale, and an indicator for each category."""
        parts = []
        for index in self.varying:
            parameter, column = self.parameters[index], psi[:, index : index + 1]
            if parameter.categorical:
                parts.append(column == np.arange(len(parameter.values)))
            else:
                parts.append(np.log(np.maximum(column, np.finfo(float).tiny)) if parameter.log else column)
        return np.hstack(parts, dtype=np.float64)

    @property
    def width(self) -> int:
        """The number of features."""
        return self.features(np.ones((1, len(self.parameters)))).shape[1]

    def state(self) -> dict[str, Any]:
        """Primitives only, for a checkpoint."""
        parameters = [{name: _plain(getattr(p, name)) for name in _PARAMETER_FIELDS} for p in self.parameters]
        plain = {field.name: _plain(getattr(self, field.name)) for field in fields(self)}
        return plain | {"parameters": parameters, "limits": [asdict(limit) for limit in self.limits]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Signature":
        parts: dict[str, Any] = {
            "parameters": tuple(Parameter(**saved) for saved in state["parameters"]),
            "limits": tuple(Limit(**saved) for saved in state["limits"]),
        }
        return cls(**(state | parts))


def run_size(problem: Problem) -> tuple[int, int]:
    """The samples and designs of one run on the problem's own budget."""
    budget = problem.budget
    samples = budget.samples or USUAL_SAMPLES * (budget.designs or USUAL_DESIGNS)
    return samples, min(samples, budget.designs or USUAL_DESIGNS)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
