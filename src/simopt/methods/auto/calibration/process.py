"""Gaussian processes for many outputs at the same designs, at the cost of one.

The outputs share a kernel, and each has a variance and a noise of its own. One eigendecomposition of the
kernel matrix then serves them all (as in Kang et al. 2008, "Efficient control of population structure").
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.spatial.distance import cdist

from simopt.methods.auto.calibration.archive import UNSHARED
from simopt.problem import Array

RATIOS = np.logspace(-11, 2, 27)
"""The ratios of noise variance to signal variance among which each output's is chosen."""
LENGTH = 2.0
"""The prior median of a length scale, in widths of the data, times the root of the dimension (Hvarfner et al. 2024)."""
LENGTH_SPREAD = 1.0
"""The prior standard deviation of a length scale's logarithm."""
LENGTH_RANGE = 4.0
"""How far that logarithm may lie from its prior mean."""
MATERN_STRETCH = 2.0
"""A Matérn kernel's length scales are about this many times a smooth one's on the same data."""
COMMON_SHARES = (0.0, 0.6, 0.9, 0.99)
"""The shares of the noise that designs may be found to have in common under one seed."""
SWITCH = 4.0
"""The fall in deviance for which the other kind of kernel is taken: positive evidence, by Kass and Raftery (1995)."""
EFFECTIVE_OUTPUTS = 3.0
"""Outputs of one simulator are far from independent, so the likelihood counts them all as this many."""
ITERATIONS = 6
"""Of the search for length scales. It starts from the last ones, so it need not converge each time."""
MEAN_VARIANCE = 10.0
"""The prior variance of an output's mean, in signal variances: large enough to say nothing."""
PRIOR_VARIANCE, PRIOR_SLOPE_VARIANCE = MEAN_VARIANCE + 1, 5 / 3
"""What a ``Kernel`` gives at a distance of zero."""
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Kernel:
    """Matérn 5/2, or if ``smooth`` the squared exponential with the same curvature at zero, plus a constant."""

    lengths: Array
    smooth: bool = True

    def __call__(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The kernel between two sets of designs, and -2 times its derivative by their squared scaled distance."""
        r = np.sqrt(5) * cdist(a / self.lengths, b / self.lengths)
        if self.smooth:
            decay = np.exp(-r * r / 6)
            return MEAN_VARIANCE + decay, PRIOR_SLOPE_VARIANCE * decay
        decay = np.exp(-r)
        return MEAN_VARIANCE + (1 + r + r * r / 3) * decay, PRIOR_SLOPE_VARIANCE * (1 + r) * decay

    def at(self, design: Array, others: Array) -> tuple[Array, Array]:
        """The kernel (k,) between one design and k others, and its gradient (k, d) by the one."""
        (values,), (decline,) = self(design[None], others)
        return values, decline[:, None] * (others - design) / self.lengths**2


@dataclass(frozen=True, eq=False)
class Rows:
    """Designs (n, d), with the seed of each, and ``weights`` in proportion to the variance of its noise."""

    designs: Array
    weights: Array
    seeds: NDArray[np.int64]

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(
            np.r_[self.designs, other.designs], np.r_[self.weights, other.weights], np.r_[self.seeds, other.seeds]
        )


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise of which a ``common`` share is a smooth function of the design for each seed (Pearce et al. 2022)."""

    common: float = 0.0
    kernel: Kernel | None = None

    def between(self, a: Rows, b: Rows) -> Array:
        """The covariance of different runs, in units of an output's noise variance."""
        if not self.common or self.kernel is None:
            return np.zeros((len(a.designs), len(b.designs)))
        shared = (a.seeds[:, None] == b.seeds) & (b.seeds != UNSHARED)
        correlation = self.common * shared * (self.kernel(a.designs, b.designs)[0] - MEAN_VARIANCE)
        return correlation * np.sqrt(np.outer(a.weights, b.weights))


@dataclass(frozen=True, eq=False)
class Data:
    """Outputs (n, m), with a mean near zero, at ``rows``.

    ``estimates`` (m,) are of each output's noise variance at a weight of 1, with ``freedom`` (m,) degrees of freedom.
    No output's ratio of noise to signal is above ``largest_ratio``.
    """

    rows: Rows
    outputs: Array
    estimates: Array
    freedom: Array
    noise: Noise = Noise()
    largest_ratio: float = np.inf

    @cached_property
    def root(self) -> Array:
        """The Cholesky factor of the noise's covariance."""
        covariance = self.noise.between(self.rows, self.rows)
        np.fill_diagonal(covariance, self.rows.weights)
        return np.linalg.cholesky(covariance)

    @cached_property
    def whitener(self) -> Array:
        return np.linalg.inv(self.root)


class Process:
    """The posterior. Unless they are ``known``, each output's variance and noise ratio maximise its likelihood."""

    def __init__(self, data: Data, kernel: Kernel, known: tuple[Array, Array] | None = None) -> None:
        self.data, self.kernel = data, kernel
        matrix, self._decline = kernel(data.rows.designs, data.rows.designs)
        values, self._vectors = np.linalg.eigh(data.whitener @ matrix @ data.whitener.T)
        self._values, self.basis = np.maximum(values, 0), data.whitener.T @ self._vectors
        turned = self.basis.T @ data.outputs
        self.variances, self.ratios = known or self._most_likely(turned)
        self.precisions = 1 / (self._values[:, None] + self.ratios)
        """(n, m): output j's inverse covariance is ``basis @ diag(precisions[:, j]) @ basis.T / variances[j]``."""
        self._coefficients = self.basis @ (turned * self.precisions)

    def _most_likely(self, turned: Array) -> tuple[Array, Array]:
        """By restricted maximum likelihood: the last eigenvector, which is the mean's, is left out."""
        data, turned = self.data, turned[:-1]
        ratios = RATIOS[data.largest_ratio >= RATIOS, None]
        totals, count = self._values[:-1] + ratios, len(turned) + data.freedom
        variances = ((1 / totals) @ turned**2 + data.freedom * data.estimates / ratios) / count + TINY
        deviances = count * np.log(variances) + np.log(totals).sum(axis=1)[:, None] + data.freedom * np.log(ratios)
        best = deviances.argmin(axis=0), np.arange(turned.shape[1])
        self._deviances = deviances[best] + 2 * np.log(np.diag(data.root)).sum() + self._mean_term()
        return variances[best], RATIOS[best[0]]

    def _mean_term(self) -> float:
        """The log of the precision of the outputs' mean at unit noise, which the restricted likelihood holds."""
        return float(np.log(np.sum(self.data.whitener.sum(axis=1) ** 2)))

    def deviance(self, shares: Array) -> tuple[float, Array]:
        """Minus twice the log likelihood, with the outputs weighted by ``shares``, and its slope by log length."""
        inverse = (self.basis * (self.precisions @ shares))[:, :-1] @ self.basis.T[:-1]
        fitted = (self._coefficients * (shares / self.variances)) @ self._coefficients.T
        pairs, scaled = (
            (inverse - fitted) * self._decline,
            (self.data.rows.designs - self.data.rows.designs[0]) / self.kernel.lengths,
        )
        slope = 2 * (pairs.sum(axis=1) @ scaled**2 - np.sum(scaled * (pairs @ scaled), axis=0))
        return float(shares @ self._deviances), slope

    def mean(self, designs: Array) -> Array:
        """(k, d) -> (k, m)."""
        return self.kernel(designs, self.data.rows.designs)[0] @ self._coefficients

    def variance(self, designs: Array) -> Array:
        """(k, d) -> (k, m): of the outputs' means, without the noise."""
        explained = (self.kernel(designs, self.data.rows.designs)[0] @ self.basis) ** 2 @ self.precisions
        return self.variances * np.maximum(PRIOR_VARIANCE - explained, 0)

    def linearised(self, design: Array) -> tuple[Array, Array]:
        """The outputs' means (m,) at one design, and their Jacobian (m, d)."""
        kernel, slopes = self.kernel.at(design, self.data.rows.designs)
        return kernel @ self._coefficients, self._coefficients.T @ slopes

    @cached_property
    def misses(self) -> Array:
        """(n, m): the fit's errors, each scaled up for its own pull on the fit so that it is as large as the noise."""
        data = self.data
        explained = self.ratios * ((data.root @ self._vectors) ** 2 @ self.precisions)
        errors = self.ratios * (data.root @ (data.root.T @ self._coefficients))
        return errors * np.sqrt(data.rows.weights[:, None] / explained)

    def given(self, rows: Rows) -> "Process":
        """As if ``rows`` had been simulated and had given the predicted outputs (Ginsbourger et al. 2010)."""
        data = replace(self.data, rows=self.data.rows + rows, outputs=np.r_[self.data.outputs, self.mean(rows.designs)])
        return Process(data, self.kernel, (self.variances, self.ratios))


def _shares(data: Data) -> Array:
    """In the choice of what the outputs share, each counts by its spread."""
    spreads = data.outputs.std(axis=0)
    return EFFECTIVE_OUTPUTS * spreads / (spreads.sum() + TINY)


def fit_noise(data: Data, kernel: Kernel) -> Noise:
    """The most likely share of the noise that a seed has in common."""
    noises = [Noise(common, kernel) for common in COMMON_SHARES]
    return min(noises, key=lambda noise: Process(replace(data, noise=noise), kernel).deviance(_shares(data))[0])


def fit_kernel(data: Data, last: Kernel | None) -> Kernel:
    """The most probable kernel, found from the ``last`` one."""
    dimension, shares = data.rows.designs.shape[1], _shares(data)
    width = float(np.ptp(data.rows.designs, axis=0).mean()) or 1.0
    usual = np.full(dimension, np.log(LENGTH * np.sqrt(dimension) * width))

    def objective(logs: Array, smooth: bool) -> tuple[float, Array]:
        deviance, slope = Process(data, Kernel(np.exp(logs), smooth)).deviance(shares)
        off = (logs - usual) / LENGTH_SPREAD
        return deviance + float(off @ off), slope + 2 * off / LENGTH_SPREAD

    last = last or Kernel(np.exp(usual))
    bounds = optimize.Bounds(usual - LENGTH_RANGE, usual + LENGTH_RANGE)
    first = np.clip(np.log(last.lengths), bounds.lb, bounds.ub)
    options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS, "maxls": 4}
    found = optimize.minimize(objective, first, (last.smooth,), "L-BFGS-B", True, bounds=bounds, options=options)
    other = found.x + np.log(MATERN_STRETCH) * (1 if last.smooth else -1)
    if objective(other, not last.smooth)[0] < found.fun - SWITCH:
        return Kernel(np.exp(other), not last.smooth)
    return Kernel(np.exp(found.x), last.smooth)
