"""The noisy Rosenbrock problem, in 10 dimensions and on a submanifold of 100.

    y ~ N(Σ (ψᵢ₊₁ - ψᵢ²)² + (1 - ψᵢ)² + x, 2),   x ~ U[-10, 10],   L(y) = y

"Simulating, fast and slow", appendix D.1.
"""

from collections.abc import Callable

import numpy as np

from simopt.problem import Array, Budget, CallSettings, Family, Problem
from simopt.testbed.common import open_space, orthonormal_rows, solvable_family, uniform_inputs

BOUNDS = np.array([[-10.0, 10.0]])


def valley(point: Array) -> float:
    return float(np.sum((point[1:] - point[:-1] ** 2) ** 2 + (1 - point[:-1]) ** 2))


def rosenbrock(bounds: Array = BOUNDS) -> Problem:
    """Ten parameters from ψ = 2, where the value is 45. The minimum, 0, is at ψ = 1."""
    return _rosenbrock("rosenbrock", 10, lambda psi: psi, bounds, 16, Budget(30_000, 300))


def submanifold_rosenbrock() -> Problem:
    """The Rosenbrock problem at Aψ, with 100 parameters from ψ = 2 and a fixed A of 10 orthonormal rows.

    Shirobokov et al. (2020), equation 5. The minimum, 0, is wherever Aψ = 1.
    """
    a = orthonormal_rows(10, 100, np.random.default_rng(1337))
    return _rosenbrock("submanifold_rosenbrock", 100, lambda psi: a @ psi, BOUNDS, 40, Budget(100_000, 600))


def rosenbrock_family() -> Family:
    """Both bounds of x vary with standard deviation 2."""
    return solvable_family("rosenbrock_family", lambda rng: rosenbrock(rng.normal(BOUNDS, 2.0)), margin=0.5)


def _rosenbrock(
    name: str, dimension: int, embed: Callable[[Array], Array], bounds: Array, designs: int, budget: Budget
) -> Problem:
    offset = float(bounds.mean())

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        return valley(embed(psi)) + x[:, 0] + np.sqrt(2) * rng.standard_normal(len(x))

    return Problem(
        name,
        open_space(np.full(dimension, 2.0)),
        simulate,
        uniform_inputs(bounds),
        paper_target=3.0,
        budget=budget,
        settings=CallSettings(epsilon=0.2, designs=designs),
        exact=lambda psi: valley(embed(psi)) + offset,
        optimum=offset,
    )
