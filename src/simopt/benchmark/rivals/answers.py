"""The design that a careful user would take from a rival's evaluations."""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from simopt.benchmark.rivals.oracle import Observation, Oracle
from simopt.problem import Array

NEAREST = 100
"""The evaluations around the best ones that are smoothed."""
LENGTHS = (0.25, 0.6, 1.5, 4.0)
"""Length scales to try, in median distances between those evaluations."""
NOISES = np.logspace(-5, 1, 13)
"""Noise variances to try, relative to the signal's."""


def best_seen(oracle: Oracle, seen: Sequence[Observation]) -> Array | None:
    """The lowest value among the designs that seem feasible. Without noise, that is judged as the score judges it."""
    for each in sorted(seen, key=lambda each: each.value):
        noisy_limits = oracle.noisy and len(each.constraints)
        if np.all(each.constraints <= 0) if noisy_limits else oracle.task.feasible(each.psi):
            return each.psi
    return None


def best_smoothed(oracle: Oracle, seen: Sequence[Observation]) -> Array | None:
    """The same after Gaussian-process regression, so that a lucky draw is not returned.

    The regression is on the ranks of the values, which neither a wild value nor a steep wall can bend.
    """
    if len(seen) < 5:
        return best_seen(oracle, seen)
    points, values = np.array([each.point for each in seen]), np.array([each.value for each in seen])
    limits = np.array([each.constraints for each in seen])
    leaders = np.lexsort([values, np.any(limits > 0, axis=1)])[: len(seen) // 10 + 1]
    near = np.argsort(np.linalg.norm(points - np.median(points[leaders], axis=0), axis=1))[:NEAREST]
    ranks, *means = _smoothed(points[near], np.column_stack([stats.rankdata(values[near]), limits[near]]))
    rows = zip(near, ranks, np.reshape(means, (-1, len(near))).T, strict=True)
    return best_seen(
        oracle, [Observation(points[i], seen[i].psi, rank, mean, seen[i].outputs) for i, rank, mean in rows]
    )


def _smoothed(points: Array, columns: Array) -> list[Array]:
    """Each column's posterior mean under the Matérn 5/2 kernel and noise of greatest marginal likelihood."""
    distances = cdist(points, points)
    distances /= np.median(distances) or 1.0
    middles, fits = columns.mean(axis=0), []
    for length in LENGTHS:
        r = np.sqrt(5) * distances / length
        signal, vectors = np.linalg.eigh((1 + r + r**2 / 3) * np.exp(-r))
        turned, totals = vectors.T @ (columns - middles), signal + NOISES[:, None]
        deviance = len(points) * np.log((1 / totals) @ turned**2 + 1e-300) + np.log(totals).sum(axis=1)[:, None]
        fits.append((deviance.min(axis=0), vectors @ (turned * (signal / totals[deviance.argmin(axis=0)]).T)))
    return [min(fits, key=lambda fit: fit[0][j])[1][:, j] + middle for j, middle in enumerate(middles)]
