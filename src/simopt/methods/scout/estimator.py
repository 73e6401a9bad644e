"""Scout-Nd's estimators of ∇U, and the allotment of designs to levels."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from simopt.methods.gaussian import leave_one_out, score
from simopt.problem import Array

MIN_PER_LEVEL = 3


def sobol_normals(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """The first ``count`` points of a newly scrambled Sobol sequence, each distributed as N(0, I)."""
    sequence = qmc.Sobol(dimension, rng=int(rng.integers(2**63)))
    points = sequence.random_base2((count - 1).bit_length())[:count]
    return np.asarray(ndtri(points + 2.0**-31))  # the middle of a cell of the 30-bit grid, so never zero


def gradient_terms(z: Array, sigma: Array, values: Array) -> Array:
    """The terms (n, 2d) whose mean is equation 7, the score-function gradient with a leave-one-out baseline.

    It is unbiased for independent ``z``. Sobol points balance each other, which lengthens it by up to
    n / (n - 1).
    """
    return score(z, sigma) * leave_one_out(values)[:, None]


def level_normals(counts: Sequence[int], dimension: int, rng: np.random.Generator) -> list[Array]:
    """``z`` for each level: Sobol for the first, and independent for the corrections, which are small."""
    return [sobol_normals(counts[0], dimension, rng)] + [
        rng.standard_normal((count, dimension)) for count in counts[1:]
    ]


def multilevel(normals: Sequence[Array], sigma: Array, values: Sequence[Array]) -> tuple[Array, Array]:
    """Equation 8 with a baseline in each level: the gradient (2d,), and each level's variance per design.

    ``normals`` are from ``level_normals``. ``values[0]`` are scores at the cheapest fidelity, and the rest
    the differences between two neighbouring fidelities, so that the expectations telescope.
    """
    terms = [gradient_terms(z, sigma, level) for z, level in zip(normals, values, strict=True)]
    terms[0] *= 1 - 1 / len(terms[0])  # undo the Sobol points' lengthening, which would unbalance the sum
    variances = np.array([level.var(axis=0, ddof=1).sum() for level in terms])
    return np.sum([level.mean(axis=0) for level in terms], axis=0), variances


def allot(variances: Array, costs: Array, designs: int) -> list[int]:
    """Designs for each level, Sₗ ∝ √(Vₗ / Cₗ) (Giles, 2015), and at least three.

    They are as many as bring the variance Σ Vₗ / Sₗ down to Σ Vₗ / ``designs``, about that of a step of
    ``Scout``, or as many as the cost of that step buys, whichever is fewer.
    """
    shares = variances / variances.sum() if variances.any() else np.full(len(costs), 1 / len(costs))
    total = np.sqrt(shares * costs).sum()
    counts = designs * np.sqrt(shares / costs) * min(total, 1 / total)
    return [max(MIN_PER_LEVEL, round(count)) for count in counts]
