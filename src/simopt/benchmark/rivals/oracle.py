"""A problem as a rival's package sees it: a function of a point, with a budget."""

from dataclasses import dataclass

import numpy as np

from simopt.problem import Array
from simopt.testbed.suite.task import Task

OPENING = 10.0
"""The opening gap in the units that rivals see. Their default tolerances suit losses of about this size."""
OPEN_RANGE = 6
"""The range that is assumed for a parameter without bounds, in its steps."""
PROBES = 15
"""Free runs at the start, which tell a rival how large the noise is."""
NORMAL_MAD = 0.6745


class Spent(Exception):
    """The budget has run out."""


@dataclass(frozen=True)
class Observation:
    """The means at one point. Each constraint has its standard error added, as a margin for the noise."""

    point: Array
    psi: Array
    value: float
    constraints: Array
    outputs: Array


class Oracle:
    """Evaluates points of the unit cube on common random numbers, until the whole budget is spent.

    The budget is split into ``fewer`` times fewer designs than it allows, with that many times the samples each.
    A parameter without bounds starts at 0.5 and may leave the cube.
    """

    def __init__(self, task: Task, seed: int, fewer: int = 1) -> None:
        self.task, self.problem = task, task.problem
        problem, parameters = self.problem, task.problem.space.parameters
        assert problem.budget.samples and problem.budget.designs and problem.exact and problem.optimum is not None
        self.rng = np.random.default_rng([seed, 1])
        self.designs = problem.budget.designs // fewer
        self.samples = problem.budget.samples // self.designs
        self.seen: list[Observation] = []
        self._bounds = np.array([(p.low, p.high) for p in parameters], dtype=float).T
        self.bounded, first = bool(np.isfinite(self._bounds).all()), problem.space.start
        self._width = (
            np.diff(self._bounds, axis=0)[0] if self.bounded else OPEN_RANGE * np.array([p.unit for p in parameters])
        )
        self._origin = self._bounds[0] if self.bounded else first - self._width / 2
        self.start = self.to_point(first)
        opening = (problem.exact(first) if task.baseline is None else task.baseline) - problem.optimum
        self.scale, self._offset = OPENING / opening, problem.exact(first)
        probes = np.array([self._simulate(first, *self._draw())[0] for _ in range(PROBES)])
        self.noisy = bool(np.ptp(probes) > 0)
        self.deviation = float(np.median(np.abs(probes - np.median(probes))) / NORMAL_MAD)
        self._common = self._draw()

    @property
    def left(self) -> int:
        return self.designs - len(self.seen)

    def to_point(self, psi: Array) -> Array:
        return (psi - self._origin) / self._width

    def to_psi(self, point: Array) -> Array:
        return np.clip(self._origin + self._width * np.asarray(point), *self._bounds)

    def observe(self, point: Array) -> Observation:
        return self.observe_at(self.to_psi(point))

    def observe_at(self, psi: Array) -> Observation:
        if not self.left:
            raise Spent
        self.seen.append(Observation(self.to_point(psi), psi, *self._simulate(psi, *self._common)))
        return self.seen[-1]

    def __call__(self, point: Array) -> float:
        return self.observe(point).value

    def _draw(self) -> tuple[Array, int]:
        return self.problem.inputs.draw(self.samples, self.rng), int(self.rng.integers(2**31))

    def _simulate(self, psi: Array, x: Array, seed: int) -> tuple[float, Array, Array]:
        problem, rng = self.problem, np.random.default_rng(seed)
        runs = [problem.simulator(psi, part, rng) for part in (x[:, None] if self.task.single else [x])]
        runs = [np.transpose(list(run.values())) if isinstance(run, dict) else run for run in runs]
        y = np.reshape(runs, (len(x), -1))
        limits = np.reshape([each.values(psi, y) for each in problem.constraints], (-1, len(x)))
        margins = limits.std(axis=1) / np.sqrt(max(len(x) - 1, 1))
        value = self.scale * (problem.objective.losses(y).mean() - self._offset)
        return float(value), limits.mean(axis=1) + margins, y.mean(axis=0)
