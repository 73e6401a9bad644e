"""The noisy sphere under one linear constraint.

    y = Σ ψᵢ² + b,   b ~ N(0, 0.1²),   and at the low fidelity ψ / 1.05 in place of ψ

Agrawal et al. (2023), equation 9. As there, every design has noise of its own, even on a shared seed:
shared additive noise would cancel from every comparison. The two fidelities of one design do share it.
"""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

from simopt.problem import Array, Budget, CallSettings, Constraint, Fidelity, Problem
from simopt.problem.arrays import as_count
from simopt.testbed.common import open_space

NOISE = 0.1
TOLERANCE = 0.1
LOW_FIDELITY_SCALE, LOW_FIDELITY_COST = 1.05, 0.1


def sphere_boundary(dimension: int = 8) -> Problem:
    """ψ₁ + ψ₂ ≥ 1, from ψ = 1. The minimum, 0.5, lies on the constraint at (0.5, 0.5, 0, ...)."""
    return _sphere("sphere_boundary", dimension, lambda psi, y: 1 - psi[0] - psi[1], 0.5)


def sphere_interior(dimension: int = 8) -> Problem:
    """Σ ψᵢ ≤ 1, from ψ = 1, which is infeasible. The minimum, 0, is at the origin."""
    return _sphere("sphere_interior", dimension, lambda psi, y: psi.sum() - 1, 0.0)


def _sphere(name: str, dimension: int, constraint: Callable[[Array, Array], float], optimum: float) -> Problem:
    dimension = as_count(dimension, "The dimension of a sphere problem", 2)
    evaluations = 4_000 + 125 * dimension
    return Problem(
        name,
        open_space(np.ones(dimension)),
        partial(_simulate, 1.0),
        constraints=(Constraint(constraint, "the constraint"),),
        fidelities=(Fidelity(partial(_simulate, LOW_FIDELITY_SCALE), LOW_FIDELITY_COST),),
        paper_target=optimum + TOLERANCE,
        budget=Budget(evaluations, evaluations),
        settings=CallSettings(designs=50, samples=1),
        exact=lambda psi: float(psi @ psi),
        optimum=optimum,
    )


def _simulate(scale: float, psi: Array, x: Array, rng: np.random.Generator) -> Array:
    own = np.random.default_rng([int(rng.integers(2**63)), zlib.crc32(psi.tobytes())])
    return psi @ psi / scale**2 + NOISE * own.standard_normal(len(x))
