"""How much Sobol points and the leave-one-out baseline lower the variance of Scout-Nd's gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simopt.methods.gaussian import score
from simopt.methods.scout.estimator import gradient_terms, sobol_normals
from simopt.problem import Array
from simopt.problem.arrays import as_count
from simopt.testbed.spheres import NOISE

DESIGNS = 128


@dataclass(frozen=True)
class GradientVariance:
    """The variance of one gradient estimate, summed over its 2d components."""

    dimension: int
    plain: float
    reduced: float

    @property
    def ratio(self) -> float:
        return self.plain / self.reduced


def gradient_variances(
    dimensions: Sequence[int] = (2, 4, 8, 16, 32), repeats: int = 200, seed: int = 0
) -> list[GradientVariance]:
    """Figure 1 of Agrawal et al. (2023): the sphere's objective at μ = 1 and σ = e, with 128 designs.

    ``plain`` is equation 6 on independent draws, and ``reduced`` is equation 7 on Sobol points. Each variance
    is taken over ``repeats`` estimates of the gradient in μ and log σ.
    """
    repeats, rng = as_count(repeats, "The number of repeats", 2), np.random.default_rng(seed)
    rows = []
    for dimension in dimensions:
        sigma = np.full(as_count(dimension, "A dimension"), np.e)
        plain, reduced = [], []
        for _ in range(repeats):
            z = rng.standard_normal((DESIGNS, len(sigma)))
            plain.append(_sphere(1 + sigma * z, rng) @ score(z, sigma) / DESIGNS)
            even = sobol_normals(DESIGNS, len(sigma), rng)
            reduced.append(gradient_terms(even, sigma, _sphere(1 + sigma * even, rng)).mean(axis=0))
        rows.append(GradientVariance(len(sigma), _total_variance(plain), _total_variance(reduced)))
    return rows


def _sphere(designs: Array, rng: np.random.Generator) -> Array:
    return np.asarray((designs**2).sum(axis=1) + NOISE * rng.standard_normal(len(designs)))


def _total_variance(estimates: Sequence[Array]) -> float:
    return float(np.var(estimates, axis=0, ddof=1).sum())
