"""A generated problem together with what is needed to score an answer to it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from simopt.problem import Array, Budget, Parameter, Problem, Space
from simopt.testbed.common import orthonormal_rows

Function = Callable[[Array], float]
FLOOR = 1e-3
"""Smaller gaps count as this one, so that digits which nobody needs win nothing."""
WORST = 1.0
"""The gap of an answer that is missing, infeasible or no better than the start."""
MODES = 8
"""Waves in the random field that makes the noise of nearby designs alike under one seed."""


@dataclass(frozen=True, eq=False)
class Task:
    """A problem with an ``exact`` objective and an ``optimum``. No method sees the other fields.

    Attributes:
        limits: The exact values of the constraints at ``psi``, each met at or below zero.
        tolerance: By how much each of them may be exceeded.
        baseline: The value that counts as no progress, where that is not the start's.
        single: Whether a run of the simulator gives one sample.
    """

    problem: Problem
    limits: Callable[[Array], Array] = field(default=lambda psi: np.empty(0))
    tolerance: Array | float = 0.0
    baseline: float | None = None
    single: bool = False

    def feasible(self, psi: Array) -> bool:
        return bool(np.all(self.limits(psi) <= self.tolerance))

    def gap(self, psi: Array | None) -> float:
        """The share of the opening gap that is left at ``psi``, between ``FLOOR`` and ``WORST``."""
        exact, optimum = self.problem.exact, self.problem.optimum
        assert exact is not None and optimum is not None
        if psi is None or not np.isfinite(psi).all() or not self.feasible(psi):
            return WORST
        baseline = exact(self.problem.space.start) if self.baseline is None else self.baseline
        return scored(abs(exact(psi) - optimum) / (baseline - optimum))


def scored(gap: float | None) -> float:
    """``gap`` between ``FLOOR`` and ``WORST``; a missing one is the worst."""
    return WORST if gap is None or np.isnan(gap) else float(np.clip(gap, FLOOR, WORST))


class Units:
    """Random units and offsets for the cube [-1, 1]^d in which a function is written, so that none is special."""

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self.unit = 10 ** rng.uniform(-2, 2, dimension)
        self.middle = self.unit * rng.uniform(-2, 4, dimension)

    def cube(self, psi: Array) -> Array:
        return (psi - self.middle) / self.unit

    def space(self, start: Array, low: Array | float = -1.0, high: Array | float = 1.0) -> Space:
        rows = np.transpose([self.middle + self.unit * each for each in (start, low, high)]).tolist()
        return Space([Parameter(f"psi{i}", *row) for i, row in enumerate(rows)])


class Noise:
    """Gaussian noise of unit variance, of one ``kind``.

    With "common", a sample is a smooth random function of the design, so common random numbers help without
    removing the noise. With "own", the seed is of no use: every run draws anew. "none" is no noise.
    """

    def __init__(self, kind: str, dimension: int, rng: np.random.Generator) -> None:
        self.kind, self._runs = kind, itertools.count()
        self._waves = rng.normal(0, 1.5 / np.sqrt(dimension), (MODES, dimension))

    def generator(self, rng: np.random.Generator) -> np.random.Generator:
        """The generator of one run. A newly built problem repeats the same streams."""
        return np.random.default_rng([int(rng.integers(2**63)), next(self._runs)]) if self.kind == "own" else rng

    def __call__(self, z: Array, count: int, rng: np.random.Generator) -> Array:
        if self.kind != "common":
            return rng.standard_normal(count) * (self.kind == "own")
        phases = self._waves @ z
        return rng.standard_normal((count, 2 * MODES)) @ np.r_[np.cos(phases), np.sin(phases)] / np.sqrt(MODES)


@dataclass(frozen=True)
class Size:
    """A problem's parameters, budget and noise.

    ``level`` is the standard error of a design's mean at ``samples`` a design, as a share of the opening gap.
    With one sample a design, the simulator gives one number per run.
    """

    dimension: int
    designs: int
    samples: int = 1
    noise: str = "none"
    level: float = 0.0

    @property
    def budget(self) -> Budget:
        return Budget(self.designs * self.samples, self.designs)

    @property
    def deviation(self) -> float:
        """Of one sample."""
        return self.level * self.samples**0.5


@dataclass(frozen=True)
class Landscape:
    """A function on the cube [-1, 1]^d, or between wider bounds, with a start and its least value."""

    function: Function
    start: Array
    least: float = 0.0
    low: Array | float = -1.0
    high: Array | float = 1.0

    def relative(self) -> Function:
        """The function, scaled to be 1 at the start and 0 at the optimum."""
        opening = self.function(self.start) - self.least
        return lambda z: (self.function(z) - self.least) / opening


def noisy_task(name: str, landscape: Landscape, size: Size, rng: np.random.Generator) -> Task:
    """The landscape in random units, under the noise of ``size``."""
    units, noise = Units(size.dimension, rng), Noise(size.noise, size.dimension, rng)
    scale, base, relative = 10 ** rng.uniform(-2, 2), rng.normal(0, 3), landscape.relative()

    def exact(psi: Array) -> float:
        return scale * (base + relative(units.cube(psi)))

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array | float:
        losses = exact(psi) + scale * size.deviation * noise(units.cube(psi), len(x), noise.generator(rng))
        return float(losses[0]) if size.samples == 1 else losses

    space = units.space(landscape.start, landscape.low, landscape.high)
    problem = Problem(name, space, simulate, budget=size.budget, exact=exact, optimum=scale * base)
    return Task(problem, single=size.samples == 1)


def skewed_axes(dimension: int, ratio: float, rng: np.random.Generator) -> Array:
    """A random rotation, then stretches whose largest is ``ratio`` times their least and whose product is 1."""
    return ratio ** np.linspace(-0.5, 0.5, dimension)[:, None] * orthonormal_rows(dimension, dimension, rng)


def bowl(best: Array, rng: np.random.Generator) -> Function:
    """One smooth valley, with the value 0 at ``best``: bent, steeper on one side, and not a quadratic."""
    axes, bend = skewed_axes(len(best), rng.uniform(2, 5), rng), rng.uniform(0.3, 0.8)
    lean = rng.uniform(-0.5, 0.5, len(best))

    def function(z: Array) -> float:
        u = axes @ (z - best)
        u[1:] += bend * np.sin(u[:-1]) ** 2
        return float(np.sum((u * (1 + lean * np.tanh(2 * u))) ** 2))

    return function


def apart(dimension: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """An optimum and a start in the cube, neither near its middle, which would favour methods that begin there."""
    while True:
        best, start = rng.uniform(-0.75, 0.75, dimension), rng.uniform(-0.9, 0.9, dimension)
        if np.mean(best**2) > 0.12 and np.mean((best - start) ** 2) > 0.35:
            return best, start


def descend(
    function: Function, start: Array, bounds: Sequence[Sequence[float]], limits: Callable[[Array], Array] | None = None
) -> Array:
    """The local minimum of an exact function, where ``limits`` are at or below zero."""
    constraints = [] if limits is None else [{"type": "ineq", "fun": lambda z: -limits(z)}]
    options = {"ftol": 1e-11, "maxiter": 300}
    return optimize.minimize(function, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options).x
