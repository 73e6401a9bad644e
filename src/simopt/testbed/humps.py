"""The probabilistic three-hump problem, in the plane and on a submanifold of 40 dimensions.

    y ~ N(x_i h(ψ), 2),   P(i = 1) = |ψ₁| / (|ψ₁| + |ψ₂|),   L(y) = σ(y - 10) - σ(y)
    h(ψ) = 2ψ₁² - 1.05ψ₁⁴ + ψ₁⁶/6 + ψ₁ψ₂ + ψ₂²

Shirobokov et al. (2020), section 4, with the branch probability and input bounds of their released code.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from simopt.problem import Array, Budget, CallSettings, Family, Objective, Problem
from simopt.testbed.common import open_space, orthonormal_rows, solvable_family, uniform_inputs

BOUNDS = np.array([[-2.0, 2.0], [0.0, 5.0]])
BOUNDS_SPREAD = np.array([[0.5], [1.0]])
TARGET = -0.8

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_NOISE, _WEIGHTS = np.sqrt(2) * _NODES, _WEIGHTS / _WEIGHTS.sum()


def three_hump(bounds: Array = BOUNDS) -> Problem:
    """Two parameters from (2, 0). The minima, -0.858, are at (0, ±1.21)."""
    return _hump("three_hump", np.array([2.0, 0.0]), lambda psi: psi, bounds, 5, Budget(30_000, 300))


def submanifold_hump(bounds: Array = BOUNDS) -> Problem:
    """The three-hump problem at B tanh(Aψ), with 40 parameters and fixed orthonormal A and B."""
    rng = np.random.default_rng(1337)
    a, b = orthonormal_rows(16, 40, rng), orthonormal_rows(2, 16, rng)
    start = np.r_[2.0, np.zeros(39)]
    return _hump("submanifold_hump", start, lambda psi: b @ np.tanh(a @ psi), bounds, 40, Budget(100_000, 600))


def three_hump_family() -> Family:
    return solvable_family("three_hump_family", lambda rng: three_hump(_draw_bounds(rng)), margin=0.02)


def submanifold_hump_family() -> Family:
    return solvable_family("submanifold_hump_family", lambda rng: submanifold_hump(_draw_bounds(rng)), margin=0.02)


def _draw_bounds(rng: np.random.Generator) -> Array:
    return np.sort(rng.normal(BOUNDS, BOUNDS_SPREAD), axis=1)


def _hump(
    name: str, start: Array, embed: Callable[[Array], Array], bounds: Array, designs: int, budget: Budget
) -> Problem:
    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        height, first = _height_and_branch(embed(psi))
        chosen = np.where(rng.random(len(x)) < first, x[:, 0], x[:, 1])
        return chosen * height + np.sqrt(2) * rng.standard_normal(len(x))

    def exact(psi: Array) -> float:
        height, first = _height_and_branch(embed(psi))
        return first * _branch_loss(height, bounds[0]) + (1 - first) * _branch_loss(height, bounds[1])

    # The loss is a mixture of the two branches, and each axis reaches every height on one branch alone.
    optimum = min(minimize_scalar(_branch_loss, bounds=(0, 20), args=(branch,)).fun for branch in bounds)
    return Problem(
        name,
        open_space(start),
        simulate,
        uniform_inputs(bounds),
        Objective(_loss),
        paper_target=TARGET,
        budget=budget,
        settings=CallSettings(epsilon=0.5, designs=designs),
        exact=exact,
        optimum=float(optimum),
    )


def _loss(y: Any) -> Any:
    return (y[:, 0] - 10).sigmoid() - y[:, 0].sigmoid()


def _height_and_branch(point: Array) -> tuple[float, float]:
    a, b = point.tolist()
    height = 2 * a**2 - 1.05 * a**4 + a**6 / 6 + a * b + b**2
    return height, abs(a) / (abs(a) + abs(b)) if a or b else 0.5


def _branch_loss(height: float, bounds: Array) -> float:
    """E[L] for x uniform on ``bounds``: exact in x, where L integrates to softplus, and Gauss-Hermite in noise."""
    ends = height * bounds[:, None] + _NOISE
    width = height * (bounds[1] - bounds[0])
    if abs(width) < 1e-6:
        return float((expit(ends[0] - 10) - expit(ends[0])) @ _WEIGHTS)
    integral = np.logaddexp(0, ends - 10) - np.logaddexp(0, ends)
    return float((integral[1] - integral[0]) @ _WEIGHTS / width)
