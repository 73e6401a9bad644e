"""Gaussian-process regression on designs' values, whose errors may be correlated."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from simopt.methods.auto.kernel import LEVEL, Expansion, Kernel, Surface, Weights, matern
from simopt.problem import Array

Priors = dict[str, tuple[float, float]]
PRIORS: Priors = {
    # The parts of the function, which ``Kernel`` describes. Higher orders need more evidence.
    "smooth": (-1.0, 4.0),
    "linear": (0.0, 3.0),
    "quadratic": (-1.0, 3.0),
    "cubic": (-5.0, 4.0),
    "quartic": (-7.0, 4.0),
    "bowl": (0.0, 3.0),
    "separable": (-2.0, 3.0),
    "skewed": (-4.0, 4.0),
    "trend": (0.0, 3.0),
    # The parts of the error.
    "nugget": (-6.0, 6.0),  # roughness that more samples would not remove
    "relative": (-6.0, 5.0),  # misfit in proportion to ``Data.excess``, so that distant cliffs do not bend the model
    "measured": (0.0, 0.3),  # a factor on the errors that the samples show
    "noise": (-5.0, 6.0),  # of one sample, beyond what the samples show
    "offset": (-3.0, 6.0),  # noise that is the same for all designs with one seed
    "tilt": (-6.0, 5.0),  # noise that is a linear function of the design for each seed
    "inputs": (-3.0, 6.0),  # noise that is a linear function of ``Data.controls``
    "length": (0.7, 0.7),
}
"""The mean and standard deviation of the normal prior on the logarithm of each weight."""
SAMPLING_ERRORS = ("measured", "noise", "offset", "tilt", "inputs")
"""The parts that come from sampling. A warp of the values stretches them, and a change of region leaves them."""
LOG_RANGE = (-24.0, 14.0)
"""Keeps the covariance matrix within what double precision can factorise."""
LOG_RANGES = {"length": (-2.0, 4.0), "relative": (LOG_RANGE[0], -2.5), "measured": (-3.0, 1.0)}
"""Errors may not grow so far that a very bad value could be explained away."""
TINY = 1e-100
"""The least scale, whose square is still far from zero."""
LONGEST_NEWTON_STEP = 2.0
COLD_STEPS = 6
"""Newton steps for weights that start from their priors."""


@dataclass(frozen=True)
class Data:
    """``values`` (n,) at ``points`` (n, d).

    Attributes:
        errors: The covariance (n, n) of their sampling errors, as far as it was measured.
        together: (n, n), 1 where two values may share an error that was not measured.
        counts: The samples behind each value; None for one each.
        excess: How far each value lies from those that matter; None for its height above the least.
        controls: (n, k) functions of the inputs with mean zero, which may explain noise that was not measured.
        frame: Rows that give each parameter's own direction, for ``Kernel``.
        trend: A cheaper model of the same quantity.
    """

    points: Array
    values: Array
    errors: Array
    together: Array
    counts: Array | None = None
    excess: Array | None = None
    controls: Array | None = None
    frame: Array | None = None
    trend: Surface | None = None


class Process:
    """The posterior of a function whose covariance is a weighted sum of parts, given ``data``.

    The weights are in units of ``scale``. They begin at ``start``, usually those of the fit before, and take
    ``steps`` Newton steps on their posterior density. The constant part is so wide that this is restricted
    maximum likelihood, and the steps use the average information matrix (Gilmour, Thompson and Cullis 1995).
    """

    def __init__(
        self, data: Data, scale: float, start: Weights | None = None, steps: int = 3, priors: Priors = PRIORS
    ) -> None:
        self.data, self.points, self.scale = data, data.points, scale
        self.shift = float(np.quantile(data.values, 0.25))
        self.kernel = Kernel(data.points, data.frame, data.trend)
        self._distances = self.kernel.distances()
        excess = data.values - data.values.min() if data.excess is None else data.excess
        ones, self._loudest = np.ones(len(data.values)), np.inf
        # A part that is independent between designs is kept as its diagonal.
        self._parts = self.kernel.fixed_parts() | {"nugget": ones, "relative": (excess / scale) ** 2}
        if data.errors.any():
            self._parts["measured"] = data.errors / scale**2
        if data.counts is not None:
            self._parts["noise"] = 1 / data.counts
            if (several := data.counts > 1).mean() > 0.5:  # what samples hide is no more than what others show
                shown = float(np.mean((np.diag(data.errors) * data.counts)[several])) / scale**2
                self._loudest = max(shown, float(np.exp(LOG_RANGE[0])))
        if data.together.any():
            self._parts |= {"offset": data.together, "tilt": data.together * self._parts["linear"]}
        if data.controls is not None and data.controls.any():
            self._parts["inputs"] = data.controls @ data.controls.T
        self._priors = {name: priors[name] for name in ("smooth", *self._parts, "length")}
        known = start if start and ("trend" in start) == (data.trend is not None) else {}
        self.weights: Weights = {name: known.get(name, math.exp(mean)) for name, (mean, _) in self._priors.items()}
        self._sum_parts()
        self.condition(data.values)
        self.improve(steps)

    def _sum_parts(self) -> None:
        weights = self.weights
        if "noise" in weights:
            weights["noise"] = min(weights["noise"], self._loudest)
        self._smooth, self._stretch = matern(self._distances / weights["length"])
        self._signal, self._sampling = LEVEL + weights["smooth"] * self._smooth, np.zeros_like(self._smooth)
        for name, part in self._parts.items():
            total = self._sampling if name in SAMPLING_ERRORS else self._signal
            if part.ndim == 2:
                total += weights[name] * part
            else:
                total.flat[:: len(part) + 1] += weights[name] * part

    def condition(self, values: Array, added: Array | float = 0.0, slopes: Array | None = None) -> None:
        """Take ``values`` in place of the data's, with variances ``added`` and sampling errors times ``slopes``."""
        self.values, self.added, self.slopes = values, added, slopes
        covariance = self._signal + (self._sampling if slopes is None else self._sampling * slopes * slopes[:, None])
        covariance.flat[:: len(values) + 1] += added / self.scale**2
        self._factor, self._targets = cholesky(covariance), (values - self.shift) / self.scale
        self.alpha: Array = lapack.dpotrs(self._factor, self._targets, lower=True)[0]
        self._precision: Array | None = None
        self._mean: Expansion | None = None

    @property
    def precision(self) -> Array:
        """The inverse of the values' covariance, in units of ``scale``."""
        if self._precision is None:
            lower = lapack.dpotri(self._factor, lower=True)[0]
            self._precision = lower + lower.T - np.diag(np.diag(lower))
        return self._precision

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each value less its prediction from the others, and that difference's variance (Dubrule 1983)."""
        diagonal = np.diag(self.precision)
        return self.scale * self.alpha / diagonal, self.scale**2 / diagonal

    def log_likelihood(self) -> float:
        """Of the values, up to a constant, at the best common factor on all the weights."""
        misfit = max(float(self._targets @ self.alpha), 1e-300)
        return -len(self.alpha) / 2 * np.log(misfit) - float(np.log(np.diag(self._factor)).sum())

    def improve(self, steps: int = 1) -> None:
        for _ in range(steps):
            self._newton_step()
            self._sum_parts()
            self.condition(self.values, self.added, self.slopes)

    def _newton_step(self) -> None:
        weights, alpha, precision = self.weights, self.alpha, self.precision
        derivatives = {"smooth": self._smooth, **self._parts, "length": self._stretch}
        if self.slopes is not None:
            stretches = {1: self.slopes**2, 2: np.outer(self.slopes, self.slopes)}
            derivatives |= {n: m * stretches[m.ndim] for n, m in derivatives.items() if n in SAMPLING_ERRORS}
        factors = np.array([weights["smooth" if name == "length" else name] for name in derivatives])
        pushes = np.array([m @ alpha if m.ndim == 2 else m * alpha for m in derivatives.values()]) * factors[:, None]
        traces = [np.vdot(precision, m) if m.ndim == 2 else np.diag(precision) @ m for m in derivatives.values()]
        logs = np.log([weights[name] for name in derivatives])
        means, spreads = np.array([self._priors[name] for name in derivatives]).T
        gradient = (pushes @ alpha - factors * traces) / 2 - (logs - means) / spreads**2
        information = pushes @ lapack.dpotrs(self._factor, pushes.T, lower=True)[0] / 2
        damping = spreads**-2 + np.abs(gradient) / LONGEST_NEWTON_STEP
        change = np.linalg.solve(information + np.diag(damping), gradient)
        ranges = np.array([LOG_RANGES.get(name, LOG_RANGE) for name in derivatives]).T
        logs = np.clip(logs + np.clip(change, -LONGEST_NEWTON_STEP, LONGEST_NEWTON_STEP), *ranges)
        self.weights = dict(zip(derivatives, np.exp(logs).tolist(), strict=True))

    def weights_at(self, scale: float) -> Weights:
        """The weights to start the next fit from. Errors keep their size, and the function's parts follow the scale."""
        factor = 1.0 if self.data.counts is None else float(np.clip(self.scale / scale, 0.1, 10)) ** 2
        return {
            name: w * (factor if name in ("nugget", "noise", "offset", "inputs") else 1)
            for name, w in self.weights.items()
        }

    def variance(self, *parts: str) -> float:
        """The sum of those ``parts`` of the error, for one sample."""
        return self.scale**2 * sum(self.weights.get(name, 0.0) for name in parts)

    def input_effects(self) -> Array:
        """The coefficient of each of the data's controls."""
        assert self.data.controls is not None
        return self.scale * self.weights.get("inputs", 0.0) * (self.alpha @ self.data.controls)

    def error_variances(self) -> Array:
        """Of each value's sampling error, measured or not."""
        return np.diag(self._sampling) * self.scale**2

    def noise(self) -> float:
        """The standard deviation of a single sample's error, less what its samples show and its seed explains."""
        return float(np.sqrt(self.variance("nugget", "noise")))

    @property
    def mean(self) -> Expansion:
        if self._mean is None:
            self._mean = Expansion(self.kernel, self.weights, self.alpha)
        return self._mean

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The posterior mean (m,) and its gradient (m, d)."""
        values, gradients = self.mean(points)
        return self.shift + self.scale * values, self.scale * gradients

    def covariance(self, points: Array) -> Array:
        """The posterior covariance (m, m)."""
        across, among = self.kernel.between(points, self.weights)
        solved = lapack.dtrtrs(self._factor, across, lower=True)[0]
        return self.scale**2 * (among - solved.T @ solved)


def near_rows(points: Array, count: int = 16) -> NDArray[np.intp]:
    """The latest of the points that lie within about the region, or if those are few, the nearest."""
    distances = np.linalg.norm(points, axis=1)
    return np.flatnonzero(distances <= max(2.0, np.sort(distances)[: count // 2].max()))[-count:]


def spread_of(near: Array, values: Array) -> float:
    """A scale for ``values``, never zero: the spread of the ``near`` ones, which a few wild ones do not change."""
    deviations = np.abs(near - np.median(near))
    spread = 1.25 * np.mean(np.minimum(deviations, 3 * np.median(deviations) or np.inf))
    least = max(1e-6 * float(np.ptp(np.quantile(values, [0.1, 0.9]))), 1e-12 * float(np.median(np.abs(values))))
    return max(float(max(spread, least) or np.ptp(values) or 1.0), TINY)


def cholesky(covariance: Array) -> Array:
    """The lower factor, with as little added to the diagonal as rounding needs."""
    for jitter in 10.0 ** np.arange(-13, 2, 2):
        padded = covariance.copy()
        padded.flat[:: len(padded) + 1] *= 1 + jitter
        factor, failed = lapack.dpotrf(padded.T, lower=True, overwrite_a=True)
        if not failed:
            break
    return factor
