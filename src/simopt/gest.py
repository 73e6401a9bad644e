"""simopt as a ``gest-api`` generator, for Xopt, optimas and libEnsemble. Needs the extra ``gest``."""

import itertools
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from simopt.errors import SimoptError, require
from simopt.problem.arrays import Array, as_count
from simopt.run.api import Optimizer
from simopt.run.driver import PathLike
from simopt.run.tables import gather
from simopt.simulation.records import Job

if TYPE_CHECKING:
    import gest_api
    from gest_api import vocs as fields
else:
    gest_api, fields = require("gest_api", "gest"), require("gest_api.vocs", "gest")

__all__ = ["Generator"]


class _Refusal(SimoptError, ValueError):
    """The standard asks for a ValueError."""


class Generator(gest_api.Generator):
    """``auto`` on continuous variables with one objective, and any constraints and constants.

    A point is one run of the simulator. The search goes in batches of eight or a multiple; when more points
    are wanted than the batch has left, the spare ones lie near it and their results teach the search as well,
    as do results that it never suggested. Neither counts towards ``max_evaluations``.

    Attributes:
        optimizer: The ``simopt.Optimizer`` underneath, with ``done`` and ``result``.
    """

    returns_id = True

    def __init__(self, vocs: Any, max_evaluations: int = 300, seed: int = 0, run_dir: PathLike | None = None) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        ((objective, goal),) = vocs.objectives.items()
        self._outputs = list(dict.fromkeys([objective, *vocs.constraints]))
        self.optimizer = Optimizer(
            {name: variable.default_value for name, variable in vocs.variables.items()},
            {name: tuple(variable.domain) for name, variable in vocs.variables.items()},
            outputs=self._outputs,
            maximize=isinstance(goal, fields.MaximizeObjective),
            constraints=[
                partial(_excess, self._outputs.index(name), side, limit)
                for name, constraint in vocs.constraints.items()
                for side, limit in _limits(constraint)
            ],
            max_samples=max_evaluations,
            max_designs=max_evaluations,
            seed=seed,
            run_dir=run_dir,
        )
        self._session, self._rng, self._ids = (
            self.optimizer._session,
            np.random.default_rng([seed, 3]),
            itertools.count(),
        )
        self._out: dict[int | None, Job | None] = {}

    def _validate_vocs(self, vocs: Any) -> None:
        goals = list(vocs.objectives.values())
        if len(goals) != 1 or not isinstance(goals[0], fields.MinimizeObjective | fields.MaximizeObjective):
            raise _Refusal("simopt needs exactly one objective, to minimise or maximise. Make the rest constraints.")
        for name, variable in vocs.variables.items():
            if type(variable) is not fields.ContinuousVariable or variable.dtype not in (
                None,
                float,
                "float",
            ):
                raise _Refusal(f"Variable {name!r} is not one continuous number. Make it a constant, or a range.")

    @property
    def recommendation(self) -> dict[str, float]:
        """The best design so far."""
        space, result = self._session.problem.space, self._session.result
        return result.params if result else space.named(space.to_psi(self._session.planner.search.recommend()))

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """``num_points`` points, or what is left of the batch."""
        waiting, taken = self.optimizer.ask(), {job.id for job in self._out.values() if job}
        jobs: list[Job | None] = [job for job in waiting if job.id not in taken]
        if num_points is not None:
            if as_count(num_points, "num_points", least=0) and not waiting:
                raise _Refusal("The run is over: see optimizer.result. For more points, raise max_evaluations.")
            jobs = (jobs + [None] * num_points)[:num_points]
        points = []
        for job in jobs:
            self._out[number := next(self._ids)] = job
            constants = {name: constant.value for name, constant in self.vocs.constants.items()}
            points.append((job.params if job else self._spare(waiting)) | constants | {"_id": number})
        return points

    def _spare(self, batch: list[Job]) -> dict[str, float]:
        space = self._session.problem.space
        designs = np.array([space.to_design(job.psi) for job in batch])
        spread = np.where(np.ptp(designs, axis=0) > 0, designs.std(axis=0), 0.5)
        return space.named(space.to_psi(self._rng.normal(designs.mean(axis=0), spread)))

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take evaluated points. A result that lacks a value, or has NaN, is a failed run."""
        numbers = [_id_of(result) for result in results]
        for number in numbers:
            if number is not None and (number not in self._out or numbers.count(number) > 1):
                raise _Refusal(f"_id {number} was never suggested, or is ingested twice. Leave _id out of other data.")
        names, others = self._session.problem.space.names, []
        for number, result in zip(numbers, results, strict=True):
            values = {name: math.nan if result.get(name) is None else result[name] for name in (*names, *self._outputs)}
            if job := self._out.get(number):
                self.optimizer.tell(job, {name: values[name] for name in self._outputs})
            else:
                others.append([values[name] for name in (*names, *self._outputs)])
            self._out.pop(number, None)
        if others:
            psi, y = np.hsplit(np.array(others, dtype=float), [len(names)])
            self._session.learn(gather(self._session.problem, psi, psi[:, :0], y, self._outputs, "The results"))

    def finalize(self) -> None:
        self.optimizer.close()


def _excess(column: int, side: int, limit: float, psi: Array, y: Array) -> Array:
    return side * (y[:, column] - limit)


def _limits(constraint: Any) -> list[tuple[int, float]]:
    """Pairs (side, limit), each meaning side * (value - limit) <= 0."""
    if isinstance(constraint, fields.BoundsConstraint):
        return [(-1, constraint.range[0]), (1, constraint.range[1])]
    return [(1 if isinstance(constraint, fields.LessThanConstraint) else -1, constraint.value)]


def _id_of(result: dict[str, Any]) -> int | None:
    """Tables fill a missing ``_id`` with NaN, and turn the others into floats."""
    number = result.get("_id")
    return None if number is None or number != number else number
