"""The noisy Rosenbrock problem.

    y ~ N(Σ (ψᵢ₊₁ - ψᵢ²)² + (1 - ψᵢ)² + x, 2),   x ~ U[-10, 10],   L(y) = y

"Simulating, fast and slow", appendix D.1.
"""

import numpy as np

from simopt.problem import Array, CallSettings, Family, Problem
from simopt.testbed.common import open_space, solvable_family, uniform_inputs

BOUNDS = np.array([[-10.0, 10.0]])


def valley(point: Array) -> float:
    return float(np.sum((point[1:] - point[:-1] ** 2) ** 2 + (1 - point[:-1]) ** 2))


def rosenbrock(bounds: Array = BOUNDS) -> Problem:
    """Ten parameters from ψ = 2, where the value is 45. The minimum, 0, is at ψ = 1."""
    offset = float(bounds.mean())

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        return valley(psi) + x[:, 0] + np.sqrt(2) * rng.standard_normal(len(x))

    return Problem(
        "rosenbrock",
        open_space(np.full(10, 2.0)),
        simulate,
        uniform_inputs(bounds),
        paper_target=3.0,
        settings=CallSettings(epsilon=0.2, designs=16),
        exact=lambda psi: valley(psi) + offset,
        optimum=offset,
    )


def rosenbrock_family() -> Family:
    """Both bounds of x vary with standard deviation 2."""
    return solvable_family("rosenbrock_family", lambda rng: rosenbrock(rng.normal(BOUNDS, 2.0)), margin=0.5)
