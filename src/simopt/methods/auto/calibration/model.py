"""A model of the loss, as the sum of the squares of modelled residuals.

The mean loss is ``|E r|² + tr Cov r``. The mean residuals are reduced to their principal components, so that a
thousand cost little more than ten (Higdon et al. 2008). The root of the second term is modelled as one more
residual: where runs may die out early, it decides the answer as much as the first does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from simopt.methods.auto.calibration.archive import Point
from simopt.methods.auto.calibration.process import RATIOS, TINY, Data, Noise, Process, Rows, fit_kernel, fit_noise
from simopt.problem import Array

COMPONENTS = 30
"""Principal components that are kept, beyond one for each parameter."""
ROUNDING = 1e-14
"""A component with less than this share of the first one's variance is only rounding."""
NEIGHBOURS = 8
"""A design's noise is the mean of this many neighbours'. Its own would give most weight to runs that died out."""
NOISE_RANGE = 100
"""How many times more, or less, noisy than the median a design may be taken to be."""
INTERPOLATED = 4
"""Where repeats agree, up to this many designs a parameter are interpolated. More can show a solver's own jitter."""
MOST_FREEDOM = 10
"""The degrees of freedom that repeats count for at most, since the noise is seldom Gaussian or even."""


def capacity(dimension: int, noisy: bool) -> int:
    """The most designs in a model, whose cost grows with their cube. Without noise, farther ones add nothing."""
    return max(120, 4 * dimension) if noisy else min(8 * dimension + 4, max(60, 3 * dimension))


class Model:
    """Fitted to ``points``. Unless it is to ``refit`` them, it takes the kernel and noise of the ``last`` process.

    Attributes:
        unit: The size of the residuals, by which the process's outputs are divided.
        offsets: What is added to the process's outputs to give the modelled residuals.
        rest: The part of the loss that is the same at every design, in units of ``unit²``.
    """

    def __init__(self, points: Sequence[Point], noisy: bool, last: Process | None, refit: bool = True) -> None:
        self.points, self.noisy = list(points), noisy
        self.unit = float(np.sqrt(np.median([point.loss for point in points]))) or 1.0
        data = replace(self._components(), noise=last.data.noise if last else Noise())
        kernel = last.kernel if last and not refit else fit_kernel(data, last.kernel if last else None)
        if noisy and refit:
            data = replace(data, noise=fit_noise(data, kernel))
        self.process = Process(data, kernel)
        if noisy:
            self._add_spread()

    def _components(self) -> Data:
        designs, means = np.array([p.design for p in self.points]), np.array([p.mean for p in self.points]) / self.unit
        counts, middle = np.array([point.count for point in self.points]), means.mean(axis=0)
        centred = means - middle
        values, vectors = np.linalg.eigh(centred @ centred.T)
        kept = max(1, min(np.sum(values > ROUNDING * values[-1]), COMPONENTS + designs.shape[1]))
        axes = np.linalg.qr(centred.T @ vectors[:, ::-1][:, :kept])[0]
        self.offsets = middle @ axes
        self.rest = float(np.sum((middle - axes @ self.offsets) ** 2))
        levels: Array = np.ones(len(designs))
        noise, freedom = np.zeros(kept), 0
        if self.noisy and (counts > 1).any():
            variances = np.array([p.scatter / max(p.count - 1, 1) for p in self.points])
            levels = _levels(designs, variances, counts > 1) if np.sum(counts > 1) >= NEIGHBOURS else levels
            pairs = zip(self.points, levels, strict=True)
            deviations = np.vstack([point.deviations / np.sqrt(level) for point, level in pairs]) / self.unit
            noise, freedom = np.mean((deviations @ axes) ** 2, axis=0), min(len(deviations), MOST_FREEDOM)
            # The noise outside the components chose them, and so shows in each.
            noise += max(np.sum(deviations**2) / len(deviations) - noise.sum(), 0) / len(designs)
        usual = float(np.median(counts))
        rows = Rows(designs, levels * usual / counts, np.array([point.seed for point in self.points], dtype=np.int64))
        data = Data(rows, centred @ axes, noise / usual, np.full(kept, freedom))
        few = len(designs) <= INTERPOLATED * (designs.shape[1] + 1)
        return replace(data, largest_ratio=RATIOS[0]) if few and not self.noisy else data

    def _add_spread(self) -> None:
        """A design with one sample shows its variance only in how far it lies from the fit."""
        data, counts = self.process.data, np.array([point.count for point in self.points])
        within = np.array([point.scatter for point in self.points]) / np.maximum(counts - 1, 1) / self.unit**2
        means = np.array([point.mean for point in self.points]) / self.unit
        dropped = np.sum((means - means.mean(axis=0)) ** 2, axis=1) - np.sum(data.outputs**2, axis=1)
        spreads = np.sqrt(np.where(counts > 1, within, np.sum(self.process.misses**2, axis=1) + np.maximum(dropped, 0)))
        column = Data(data.rows, spreads[:, None] - spreads.mean(), np.zeros(1), np.zeros(1), data.noise)
        fitted = Process(column, self.process.kernel).mean(data.rows.designs)[:, 0] + spreads.mean()
        # The mean of a root is below the root of the mean.
        wanted, got = np.array([spreads, fitted]) ** 2 @ (1 / data.rows.weights) + TINY
        spreads *= np.sqrt(wanted / got)
        outputs = np.c_[data.outputs, spreads - spreads.mean()]
        data = replace(data, outputs=outputs, estimates=np.r_[data.estimates, 0], freedom=np.r_[data.freedom, 0])
        self.process, self.offsets = Process(data, self.process.kernel), np.r_[self.offsets, spreads.mean()]

    def residuals(self, design: Array) -> tuple[Array, Array]:
        """The modelled residuals at one design and their Jacobian, in units of ``unit``."""
        means, jacobian = self.process.linearised(design)
        return means + self.offsets, jacobian

    def loss(self, designs: Array) -> Array:
        """(k, d) -> (k,): the loss if the modelled residuals were exact."""
        return self.unit**2 * (self.rest + np.sum((self.process.mean(designs) + self.offsets) ** 2, axis=1))

    def expected_loss(self, designs: Array) -> Array:
        """The same with the model's uncertainty added, which is the posterior mean of the loss."""
        return self.loss(designs) + self.unit**2 * self.process.variance(designs).sum(axis=1)

    def misfit(self, design: Array) -> float:
        """The part of the loss that is not the simulator's noise."""
        residuals = self.residuals(design)[0]
        return self.unit**2 * (self.rest + float(np.sum(residuals[: len(residuals) - self.noisy] ** 2)))

    def loss_error(self) -> float:
        """The standard error of one design's observed loss, from the first points, which are the nearest."""
        near = self.points[: 2 * NEIGHBOURS]
        misses = self.loss(np.array([point.design for point in near])) - [point.loss for point in near]
        return float(np.sqrt(np.mean(misses**2))) if self.noisy else 0.0

    def rows(self, designs: Array, seeds: Sequence[int], samples: int) -> Rows:
        """New rows with ``samples`` samples each, which are taken to be as noisy as the nearest old ones."""
        old, counts = self.process.data.rows, np.array([point.count for point in self.points])
        weights = (old.weights * counts)[cdist(designs, old.designs).argmin(axis=1)] / samples
        return Rows(designs, weights, np.array(seeds, dtype=np.int64))


def _levels(designs: Array, variances: Array, known: np.ndarray) -> Array:
    """Each design's noise variance relative to the median one."""
    near = np.argsort(cdist(designs, designs[known]), axis=1)[:, :NEIGHBOURS]
    levels = variances[known][near].mean(axis=1) + TINY
    return np.clip(levels / np.median(levels), 1 / NOISE_RANGE, NOISE_RANGE)
