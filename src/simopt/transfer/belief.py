"""A surrogate's predictions, corrected by fresh samples.

The correction is a Gaussian process on the surrogate's error (the discrepancy of Kennedy and O'Hagan, 2001). Its prior
variance is the calibrated error, so it is small where the ensemble is sure. Factors on that variance are chosen by the
marginal likelihood, and large ones show that the surrogate does not describe this simulator.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from simopt.problem import Array
from simopt.transfer.calibration import error_of
from simopt.transfer.landscape import Forecast

LEVEL = 0.5
"""The variance of an error that all designs share, as a share of the best design's error."""
PARTS = ((0.45, 5.0), (0.25, 1.5), (0.03, 0.05))
"""The share of the variance, and the length in the outlook's axes, of each Matérn part of the error."""
FACTORS = 2.0 ** np.array([-1, 0, 1, 2, 3, 4.5, 6, 9])
LOG_ODDS = -1.5 * np.minimum(np.abs(np.log2(FACTORS)), 4)
"""The prior of the factors on the error's standard deviation."""
_CHANCES = softmax(LOG_ODDS + LOG_ODDS[:, None])


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """The error's prior. ``errors`` (3, scores) is the calibration, and ``level`` (scores,) a standard deviation."""

    errors: Array
    whitening: Array
    level: Array
    table: Array
    """The correlations among the candidates, which training asks for many thousands of times."""

    @classmethod
    def among(cls, candidates: Forecast, errors: Array, axes: Array) -> "Discrepancy":
        """The first of the ``candidates`` is the best."""
        whitening, error = np.linalg.inv(axes).T, error_of(errors, candidates.slope[0], candidates.spread[0])
        places = candidates.designs @ whitening
        return cls(errors, whitening, np.sqrt(LEVEL) * error, _correlations(places, places))

    def deviations(self, at: Forecast) -> Array:
        return error_of(self.errors, at.slope, at.spread)

    def covariances(self, first: Forecast, second: Forecast) -> Array:
        """(scores, n, m), without the level."""
        if first.places is None or second.places is None:
            near = _correlations(first.designs @ self.whitening, second.designs @ self.whitening)
        else:
            near = self.table[first.places][:, second.places]
        return np.asarray(self.deviations(first).T[:, :, None] * self.deviations(second).T[:, None] * near)


def _correlations(first: Array, second: Array) -> Array:
    distances = np.sqrt(5) * cdist(first, second)
    return np.asarray(sum(share * (1 + (r := distances / length) + r**2 / 3) * np.exp(-r) for share, length in PARTS))


class Belief:
    """The posterior after ``residuals`` (n, scores) at the designs ``seen``, whose ``noise`` is (scores, n, n).

    Attributes:
        factors: (2, scores) on the standard deviation of the error's shape, and of its level.
        chances: (scores, factors, factors) the probability of each pair of ``FACTORS``, likewise.
    """

    def __init__(self, prior: Discrepancy, seen: Forecast, residuals: Array, noise: Array) -> None:
        self.prior, self.seen, scores = prior, seen, len(prior.level)
        self.factors, self.chances = np.ones((2, scores)), np.tile(_CHANCES, (scores, 1, 1))
        self._inverses, self._weights = np.zeros_like(noise), np.zeros((scores, len(seen)))
        among = prior.covariances(seen, seen)
        for score in np.flatnonzero(prior.level > 0) if len(seen) else ():
            unit, y = prior.level[score], residuals[:, score]
            shapes = (FACTORS[:, None, None] ** 2 * among[score] + noise[score]) / unit**2
            shapes[:, range(len(y)), range(len(y))] *= 1 + 1e-8
            evidence = _evidence(shapes, y / unit) + LOG_ODDS + LOG_ODDS[:, None]
            row, column = np.unravel_index(evidence.argmax(), evidence.shape)
            self.factors[:, score], self.chances[score] = (FACTORS[row], FACTORS[column]), softmax(evidence)
            self._inverses[score] = np.linalg.inv(shapes[row] + FACTORS[column] ** 2) / unit**2
            self._weights[score] = self._inverses[score] @ y

    @property
    def surprise(self) -> float:
        """The expected logarithm of the factor on the shape of the objective's error."""
        return float(self.chances[0].sum(axis=1) @ np.log(FACTORS))

    def chance_beyond(self, shape: float, level: float) -> Array:
        """(scores,): the probability that either factor is at least the given one."""
        return np.asarray(self.chances[:, np.logical_or.outer(shape <= FACTORS, level <= FACTORS)].sum(axis=1))

    def _prior(self, first: Forecast, second: Forecast) -> Array:
        shape, level = self.factors[0] ** 2, (self.factors[1] * self.prior.level) ** 2
        return shape[:, None, None] * self.prior.covariances(first, second) + level[:, None, None]

    def correction(self, at: Forecast) -> Array:
        """(n, scores): the posterior mean of the error."""
        return np.asarray((self._prior(at, self.seen) @ self._weights[..., None])[..., 0].T)

    def covariances(self, first: Forecast, second: Forecast) -> Array:
        """(scores, n, m)."""
        left, right = self._prior(first, self.seen), self._prior(self.seen, second)
        return np.asarray(self._prior(first, second) - left @ (self._inverses @ right))

    def moments(self, at: Forecast) -> tuple[Array, Array]:
        """The scores' posterior means and variances, each (n, scores)."""
        across = self._prior(at, self.seen)
        before = sum(share for share, _ in PARTS) * (self.factors[0] * self.prior.deviations(at)) ** 2
        variances = before + (self.factors[1] * self.prior.level) ** 2 - (across @ self._inverses * across).sum(-1).T
        return at.mean + (across @ self._weights[..., None])[..., 0].T, np.maximum(variances, 0)


def _evidence(covariances: Array, y: Array) -> Array:
    """The log likelihood with each of ``covariances`` and each factor on the level (the Sherman-Morrison formula)."""
    try:
        roots = np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:  # measurements without noise, at nearly the same design
        roots = np.linalg.cholesky(covariances * (1 + 1e-4 * np.eye(len(y))))
    solved = np.linalg.solve(roots, np.column_stack([y, np.ones(len(y))])[None])
    (misfit, cross), (_, ones) = (solved.mT @ solved).transpose(1, 2, 0)[..., None]
    gain, size = 1 + FACTORS**2 * ones, np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    return np.asarray(-(misfit - FACTORS**2 * cross**2 / gain + np.log(gain)) / 2 - size)
