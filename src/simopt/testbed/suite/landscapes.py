"""Functions that a local quadratic model fits badly: several valleys, plateaus, poles and lopsided walls."""

import numpy as np
from scipy import optimize

from simopt.problem import Array
from simopt.testbed.suite.task import Function, Landscape, apart, bowl, skewed_axes

GENEROUS = 1_000
"""How many times too wide the bounds of ``wide_bounds`` are."""


def one_valley(dimension: int, rng: np.random.Generator) -> Landscape:
    best, start = apart(dimension, rng)
    return Landscape(bowl(best, rng), start)


def _floor_of(function: Function, start: Array) -> float:
    """The value at the bottom of the valley that ``start`` is in."""
    return float(optimize.minimize(function, start, method="L-BFGS-B", bounds=[(-1, 1)] * len(start)).fun)


def valleys(dimension: int, rng: np.random.Generator) -> Landscape:
    """Three to six smooth wells of unequal depth and shape. Going downhill from the start ends in a shallow one."""
    while True:
        count = int(rng.integers(3, 7))
        best, wrong = apart(dimension, rng)
        centres = np.vstack([best, wrong, rng.uniform(-0.85, 0.85, (count - 2, dimension))])
        depths = np.r_[1.0, rng.uniform(0.4, 0.75, count - 1)]
        widths = rng.uniform(0.2, 0.32, count) * np.sqrt(dimension)
        axes = np.array([skewed_axes(dimension, rng.uniform(1.5, 3), rng) / width for width in widths])
        function = _wells(centres, depths, axes, tail=rng.uniform(1.5, 6))
        start = np.clip(wrong + rng.normal(0, 0.2, dimension), -0.95, 0.95)
        least = min(_floor_of(function, centre) for centre in centres)
        if min(_floor_of(function, start), _floor_of(function, wrong)) - least > 0.3 * (function(start) - least):
            return Landscape(function, start, least)


def _wells(centres: Array, depths: Array, axes: Array, tail: float) -> Function:
    def function(z: Array) -> float:
        squares = np.sum(np.einsum("kij,kj->ki", axes, z - centres) ** 2, axis=1)
        return float(-depths @ (1 + squares / tail) ** -tail)

    return function


def ripples(dimension: int, rng: np.random.Generator) -> Landscape:
    """A broad bowl under slanting waves, which make about three valleys along each direction."""
    while True:
        best, start = apart(dimension, rng)
        waves = skewed_axes(dimension, 1.5, rng) * rng.uniform(6, 8)
        function = _rippled(bowl(best, rng), best, waves, rng.uniform(0.25, 0.5))
        if _floor_of(function, start) > 0.2 * function(start):
            return Landscape(function, start)


def _rippled(trend: Function, best: Array, waves: Array, height: float) -> Function:
    return lambda z: trend(z) + height * float(np.sum(1 - np.cos(waves @ (z - best))))


def plateau(dimension: int, rng: np.random.Generator) -> Landscape:
    """Exactly flat, at the start too, but for a deep hollow and a shallow one that each cover about 15% of the box."""
    while True:
        (best, start), (other, _) = apart(dimension, rng), apart(dimension, rng)
        shapes, points = (bowl(best, rng), bowl(other, rng)), rng.uniform(-1, 1, (200, dimension))
        rims = [float(np.quantile([shape(point) for point in points], 0.15)) for shape in shapes]
        if (
            all(shape(start) > 1.5 * rim for shape, rim in zip(shapes, rims, strict=True))
            and shapes[0](other) > rims[0]
        ):
            break
    return Landscape(lambda z: min(0, shapes[0](z) / rims[0] - 1, 0.5 * (shapes[1](z) / rims[1] - 1)), start, -1.0)


def blow_up(dimension: int, rng: np.random.Generator) -> Landscape:
    """A cost that grows a thousandfold toward the lower bounds, as waiting does when capacity nears the load."""
    best, start = rng.uniform(-0.85, -0.4, dimension), rng.uniform(0, 0.9, dimension)
    weights, power = 10 ** rng.uniform(-0.4, 0.4, dimension), rng.uniform(1, 2)
    shares = rng.dirichlet(np.ones(dimension), dimension)

    def function(z: Array) -> float:
        ratios = (z + 1.002) / (best + 1.002)
        ratios = np.r_[ratios, shares @ ratios]
        return float(np.tile(weights, 2) @ (ratios - 1 + (ratios**-power - 1) / power))

    return Landscape(function, start)


def saturating(dimension: int, rng: np.random.Generator) -> Landscape:
    """A valley whose walls level off: at the start, the cost is 95% of the most that it can be."""
    best, start = apart(dimension, rng)
    shape = bowl(best, rng)
    half = shape(start) / 19
    return Landscape(lambda z: 1 - half / (half + shape(z)), start)


def lopsided(dimension: int, rng: np.random.Generator) -> Landscape:
    """Along each of its own axes, a gentle slope on one side and an exponential wall on the other."""
    best, start = apart(dimension, rng)
    axes = skewed_axes(dimension, 2, rng) * rng.uniform(4, 6)
    axes *= -np.sign(axes @ (start - best))[:, None]  # the start is on the gentle side

    def function(z: Array) -> float:
        u = axes @ (z - best)
        return float(np.sum(np.expm1(u) - u))

    return Landscape(function, start)


def wide_bounds(dimension: int, rng: np.random.Generator) -> Landscape:
    """One valley, between bounds that are far too generous and not centred on it."""
    valley, share = one_valley(dimension, rng), rng.uniform(0.2, 0.8, dimension)
    return Landscape(valley.function, valley.start, low=-2 * GENEROUS * share, high=2 * GENEROUS * (1 - share))
