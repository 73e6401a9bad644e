"""Problems whose constraints are outputs of the simulator, in the forms that users write them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from simopt.problem import Array, Constraint, Problem
from simopt.testbed.suite.task import Function, Noise, Size, Task, Units, apart, bowl, skewed_axes

SLACK = 1e-3
"""By how much a constraint without noise may be exceeded, where 1 is about half of a parameter's range."""
CHANCE = 0.1
"""The chance of failure that a chance constraint allows."""
CHECK_SHARE = 0.1
"""A noisy constraint may be exceeded by the standard error of a check with this share of the samples."""


@dataclass(frozen=True)
class Region:
    """An objective, and curved ``limits`` that are all active at ``best``.

    The objective is a valley around ``best`` less a positive multiple of each limit. It is therefore at least
    zero wherever the limits are met, and ``best``, where it is zero, is the global optimum.
    """

    function: Function
    limits: Callable[[Array], Array]
    best: Array
    inside: Array
    """Feasible points, spread over the box."""
    outside: Array

    @classmethod
    def draw(cls, dimension: int, count: int, rng: np.random.Generator, curvature: float = 0.3) -> "Region":
        while True:
            region = cls._attempt(dimension, count, rng, curvature)
            if min(len(region.inside), len(region.outside)) >= 12:  # at least 3% of the box
                return region

    @classmethod
    def _attempt(cls, dimension: int, count: int, rng: np.random.Generator, curvature: float) -> "Region":
        best, _ = apart(dimension, rng)
        valley, normals = bowl(best, rng), rng.standard_normal((count, dimension))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        bends = np.array([skewed_axes(dimension, 3, rng) for _ in range(count)])
        multipliers = rng.uniform(0.5, 1.5, count) * np.sqrt(dimension / count)

        def limits(z: Array) -> Array:
            return normals @ (z - best) + curvature * np.mean((bends @ (z - best)) ** 2, axis=1)

        points = rng.uniform(-0.95, 0.95, (400, dimension))
        met = np.array([np.all(limits(point) < 0) for point in points])
        return cls(lambda z: valley(z) - float(multipliers @ limits(z)), limits, best, points[met], points[~met])

    def typical(self) -> Array:
        """The feasible point with the median value."""
        return self.inside[np.argsort([self.function(point) for point in self.inside])[len(self.inside) // 2]]


def _task(
    name: str,
    size: Size,
    rng: np.random.Generator,
    region: Region,
    start: Array,
    *,
    written: Callable[[Array], Array] = lambda values: values,
    spread: float = 0.0,
    means: Callable[[Array], Array] = lambda values: values,
    tolerance: float = SLACK,
    baseline: Array | None = None,
) -> Task:
    """The limits, with noise of deviation ``spread``, are reported as ``written``; ``means`` scores them."""
    units, noise = Units(size.dimension, rng), Noise(size.noise, size.dimension, rng)
    opening = region.function(region.typical() if baseline is None else baseline)
    scale, base = 10 ** rng.uniform(-2, 2), rng.normal(0, 3)
    count = written(region.limits(start)[None]).shape[1]
    names, sizes = ("cost", *(f"limit{i}" for i in range(count))), 10 ** rng.uniform(-1, 1, count)

    def exact(psi: Array) -> float:
        return scale * (base + region.function(units.cube(psi)) / opening)

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> dict[str, Array]:
        z, rng = units.cube(psi), noise.generator(rng)
        losses = exact(psi) + scale * size.deviation * noise(z, len(x), rng)
        values = np.column_stack([limit + spread * noise(z, len(x), rng) for limit in region.limits(z)])
        y = np.column_stack([losses, sizes * written(values)])
        return dict(zip(names, y[0] if size.samples == 1 else y.T, strict=True))

    problem = Problem(
        name,
        units.space(start),
        simulate,
        constraints=tuple(_output(column, names[column]) for column in range(1, len(names))),
        outputs=names,
        budget=size.budget,
        exact=exact,
        optimum=scale * base,
    )
    return Task(
        problem, lambda psi: means(region.limits(units.cube(psi))), tolerance, scale * (base + 1), size.samples == 1
    )


def _output(column: int, name: str) -> Constraint:
    return Constraint(lambda psi, y: y[:, column], name)


def _check_error(deviation: float, size: Size) -> float:
    return deviation / (CHECK_SHARE * size.designs * size.samples) ** 0.5


def infeasible_start(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Two limits, and a start that breaks them by more than most of the box does."""
    region = Region.draw(size.dimension, 2, rng)
    order = np.argsort([region.limits(point).max() for point in region.outside])
    return _task(name, size, rng, region, region.outside[order[3 * len(order) // 4]])


def several_noisy(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Three noisy limits, all active at the optimum."""
    region, spread = Region.draw(size.dimension, 3, rng), 2 * size.deviation
    return _task(name, size, rng, region, region.outside[0], spread=spread, tolerance=_check_error(spread, size))


def chance(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Each sample fails or not, and at most a tenth of them may."""
    region, spread = Region.draw(size.dimension, 1, rng), 0.2
    margin = spread * special.ndtri(CHANCE)
    return _task(
        name,
        size,
        rng,
        region,
        region.typical(),
        written=lambda values: (values + margin > 0) - CHANCE,
        spread=spread,
        means=lambda values: special.ndtr((values + margin) / spread) - CHANCE,
        tolerance=_check_error((CHANCE * (1 - CHANCE)) ** 0.5, size),
    )


def zero_when_met(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Two limits that report only their excess, so that nothing warns of the edge from inside."""
    region = Region.draw(size.dimension, 2, rng)
    return _task(name, size, rng, region, region.typical(), written=lambda values: np.maximum(values, 0))


def equality(name: str, size: Size, rng: np.random.Generator) -> Task:
    """A plane, given as two inequalities. The start lies on it."""
    while True:
        region = Region.draw(size.dimension, 1, rng, curvature=0.0)
        normal = np.array([region.limits(region.best + step)[0] for step in np.eye(size.dimension)])
        start = region.typical() - region.limits(region.typical()) * normal
        if np.abs(start).max() < 1 and np.mean((start - region.best) ** 2) > 0.15:
            break
    return _task(
        name, size, rng, region, start, written=lambda values: np.c_[values, -values], means=np.abs, baseline=start
    )
