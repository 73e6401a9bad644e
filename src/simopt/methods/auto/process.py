"""Gaussian-process regression on designs' values, with a quadratic member."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from simopt.problem import Array

# The logarithms of these are fitted: the variances of five parts of the function, of three kinds of error
# that the samples do not show, and the smooth part's length.
NAMES = ("smooth", "linear", "quadratic", "bowl", "nugget", "relative", "offset", "length")
PRIOR_MEAN = np.array([-1.0, 0.0, -1.0, 0.0, -5.0, -6.0, -3.0, 0.7])
PRIOR_SPREAD = np.array([4.0, 3.0, 3.0, 3.0, 6.0, 5.0, 6.0, 0.7])
LEVEL = 1e2
"""The variance of the constant part."""


@dataclass(frozen=True)
class Data:
    """``values`` (n,) at ``points`` (n, d), the covariance of their sampling errors, and which shared a seed."""

    points: Array
    values: Array
    errors: Array
    together: Array


class Process:
    """f = Matérn 5/2 + linear + quadratic + a multiple of |z|², in coordinates where the region has radius 1.

    The quadratic member makes it exact near a smooth optimum, and the bowl gives it the mean curvature from
    few designs in many dimensions. An error in proportion to a value's excess over the best lets it pass over
    cliffs far from the optimum. The variances are fitted by a few Newton steps on the marginal likelihood
    (average information), starting from those of the fit before.
    """

    def __init__(self, data: Data, scale: float, start: Array | None = None, steps: int = 3) -> None:
        self.points, self.scale = data.points, scale
        self.shift = float(np.quantile(data.values, 0.25))
        values = (data.values - self.shift) / scale
        self._squares = np.sum(self.points**2, axis=1)
        dots = self.points @ self.points.T
        distances = np.sqrt(5 * np.maximum(self._squares[:, None] + self._squares - 2 * dots, 0))
        parts = [dots, dots, dots**2, np.outer(self._squares, self._squares)]
        diagonals = [np.ones(len(values)), (values - values.min()) ** 2]
        known = data.errors / scale**2 + LEVEL
        self.logs = PRIOR_MEAN.copy() if start is None else start
        for step in range(steps + 1):
            weights = np.exp(self.logs)
            reach = distances / weights[7]
            decay = np.exp(-reach)
            slope = reach**2 / 3 * decay
            parts[0] = (1 + reach) * decay + slope
            covariance = known + weights[6] * data.together
            for weight, part in zip(weights, parts, strict=False):
                covariance += weight * part
            covariance.flat[:: len(values) + 1] += weights[4] + weights[5] * diagonals[1]
            self._factor = _cholesky(covariance)
            self._alpha = lapack.dpotrs(self._factor, values, lower=True)[0]
            if step < steps:
                matrices = [*parts, *diagonals, data.together, slope * (1 + reach)]
                self._improve(matrices, np.r_[weights[:7], weights[0]])
        self._weights = weights
        moments = (self.points.T * self._alpha) @ self.points
        self._linear = weights[1] * (self._alpha @ self.points)
        self._quadratic = weights[2] * moments + weights[3] * np.trace(moments) * np.eye(len(moments))

    def _improve(self, matrices: list[Array], weights: Array) -> None:
        """One step on the logarithms; ``weights * matrices`` are the covariance's derivatives by them."""
        lower = lapack.dpotri(self._factor, lower=True)[0]
        diagonal, alpha = np.diag(lower), self._alpha
        pushes = np.array([m @ alpha if m.ndim == 2 else m * alpha for m in matrices]) * weights[:, None]
        traces = [2 * np.vdot(lower.T, m) - diagonal @ np.diag(m) if m.ndim == 2 else diagonal @ m for m in matrices]
        gradient = (pushes @ alpha - weights * traces) / 2 - (self.logs - PRIOR_MEAN) / PRIOR_SPREAD**2
        information = pushes @ lapack.dpotrs(self._factor, pushes.T, lower=True)[0] / 2
        damping = PRIOR_SPREAD**-2 + np.abs(gradient) / 2
        change = np.linalg.solve(information + np.diag(damping), gradient)
        self.logs = np.clip(self.logs + np.clip(change, -2, 2), -20, 14)
        self.logs[7] = np.clip(self.logs[7], -2, 4)

    def noise(self, whole: bool = False) -> float:
        """The standard deviation of the unexplained error of a design; if ``whole``, with its call's offset."""
        return float(self.scale * np.sqrt(self._weights[4] + whole * self._weights[6]))

    def _reach(self, points: Array) -> Array:
        squares = np.sum(points**2, axis=1)[:, None] + self._squares - 2 * points @ self.points.T
        return np.sqrt(5 * np.maximum(squares, 0)) / self._weights[7]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The posterior mean (m,) and its gradient (m, d)."""
        reach, smooth, length = self._reach(points), self._weights[0], self._weights[7]
        decay = np.exp(-reach) * (smooth * self._alpha)
        pull, curved = (1 + reach) * decay, points @ self._quadratic
        mean = np.sum(pull + reach**2 / 3 * decay, axis=1) + np.sum((self._linear + curved) * points, axis=1)
        gradient = (pull @ self.points - pull.sum(axis=1)[:, None] * points) * (5 / 3 / length**2)
        mean += LEVEL * self._alpha.sum()
        return self.shift + self.scale * mean, self.scale * (gradient + self._linear + 2 * curved)

    def curvature(self, point: Array, rng: np.random.Generator) -> Array:
        """The square of the Hessian over the unit ball about ``point``, in units of ``scale``.

        It comes from differences of gradients across the ball, so a kink counts as much as a bend.
        """
        dimension = len(point)
        frames = max(1, 12 // dimension)
        offsets = np.vstack([np.linalg.qr(rng.standard_normal((dimension, dimension)))[0] for _ in range(frames)])
        changes = (self.predict(point + offsets)[1] - self.predict(point - offsets)[1]) / (2 * self.scale)
        return changes.T @ changes / frames

    def covariance(self, points: Array) -> Array:
        """The posterior covariance (m, m)."""
        solved = lapack.dtrtrs(self._factor, self._prior(self.points, points), lower=True)[0]
        return self.scale**2 * (self._prior(points, points) - solved.T @ solved)

    def _prior(self, first: Array, second: Array) -> Array:
        dots, one, other = first @ second.T, np.sum(first**2, axis=1)[:, None], np.sum(second**2, axis=1)
        smooth, linear, quadratic, bowl, *_, length = self._weights
        reach = np.sqrt(5 * np.maximum(one + other - 2 * dots, 0)) / length
        matern = (1 + reach + reach**2 / 3) * np.exp(-reach)
        return LEVEL + smooth * matern + linear * dots + quadratic * dots**2 + bowl * one * other


def spread_of(latest: Array, values: Array) -> float:
    """A scale for ``values``: the spread of the ``latest`` among them, and never zero."""
    spread = 1.25 * np.mean(np.abs(latest - np.median(latest)))
    return float(max(spread, 1e-6 * np.ptp(values), 1e-12 * np.abs(values).max())) or 1.0


def _cholesky(covariance: Array) -> Array:
    """The lower factor, with as little added to the diagonal as rounding needs."""
    for jitter in 10.0 ** np.arange(-12, 1, 2):
        padded = covariance.copy()
        padded.flat[:: len(padded) + 1] *= 1 + jitter
        factor, failed = lapack.dpotrf(padded.T, lower=True, overwrite_a=True)
        if not failed:
            break
    return factor
