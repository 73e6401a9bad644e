"""Regression on values of which some are only known to lie above or below a number."""

import numpy as np
from scipy import special

from simopt.methods.auto.process import Process
from simopt.problem import Array

SWEEPS = (6, 2)
"""Sweeps over all the sites before each step on the weights."""
DAMPING = 0.7
"""The share of its update that a site takes. Whole updates of all sites at once can oscillate."""
LEAST_SHRINKAGE = 1e-6
"""The least share of its variance that a bound takes from a value, which keeps the site's variance finite."""


def fit_censored(process: Process, sides: Array) -> None:
    """Take the process's values as upper bounds where ``sides`` is -1 and lower bounds where it is 1.

    Each bound is replaced by a normal site with the same effect on the posterior's first two moments, by
    expectation propagation (Minka 2001; Rasmussen and Williams 2006, section 3.6). With only bounds this is a
    probit classifier, and with some exact values it is Tobit regression.
    """
    bounded = sides != 0
    bounds, signs = process.values[bounded], sides[bounded]
    values, added = process.values.copy(), np.zeros(len(sides))
    values[bounded], added[bounded] = bounds + signs * process.scale, (2 * process.scale) ** 2
    process.condition(values, added)
    for sweeps in SWEEPS:
        for _ in range(sweeps):
            residuals, variances = (each[bounded] for each in process.leave_one_out())
            means, old = values[bounded] - residuals, added[bounded]
            deviations = np.sqrt(np.maximum(variances - old, 1e-9 * old))
            z = np.clip(signs * (means - bounds) / deviations, -30, 30)
            hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
            shrinkage = np.clip(hazard * (hazard + z), LEAST_SHRINKAGE, 1 - LEAST_SHRINKAGE)
            sites = bounds + signs * deviations * (z + 1 / (hazard + z))
            new, kept = DAMPING / (deviations**2 * (1 / shrinkage - 1)), (1 - DAMPING) / old
            values[bounded], added[bounded] = (new * sites + kept * values[bounded]) / (new + kept), 1 / (new + kept)
            process.condition(values, added)
        process.improve()


def probits(shares: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Φ⁻¹ of the chance of an event that struck ``shares`` of ``counts`` samples: values, variances and sides.

    A design that saw no event says that the largest of its samples' normal scores stayed below the threshold.
    That largest score is taken as normal, with its true median and central 68%. For one sample this is exact.
    """
    low, median, high = special.ndtri(special.ndtr(np.array([[-1.0], [0.0], [1.0]])) ** (1 / counts))
    sides = 1.0 * (shares >= 1) - (shares <= 0)
    mixed = np.where(sides == 0, shares, 0.5)
    scores = special.ndtri(mixed)
    variances = probit_variance(mixed) / counts
    return np.where(sides == 0, scores, sides * median), np.where(sides == 0, variances, (high - low) ** 2 / 4), sides


def probit_variance(chance: Array | float) -> Array:
    """The variance that one sample gives Φ⁻¹ of an estimated ``chance``, by the delta method."""
    return np.asarray(2 * np.pi * chance * (1 - chance) * np.exp(special.ndtri(chance) ** 2))


def clipped_moments(z: Array | float) -> tuple[Array, Array]:
    """The mean and variance of max(0, z + ε) for a standard normal ε."""
    chance, density = special.ndtr(z), np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)
    mean = z * chance + density
    return mean, z * mean + chance - mean**2


def unclipped(means: Array | float) -> Array:
    """The z at which max(0, z + ε) has these means."""
    grid = np.linspace(-4, 4, 161)
    return np.where(means > grid[-1], means, np.interp(means, clipped_moments(grid)[0], grid))
