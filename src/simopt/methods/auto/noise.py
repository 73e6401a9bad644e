"""What noise does to a model, and what more designs would tell it."""

from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.archive import Rows
from simopt.methods.auto.process import Process
from simopt.problem import Array

RADII = np.array([0.35, 0.6, 1.0, 1.6])
"""The widths that are compared, as multiples of the present one."""
PROBE = 0.25
"""The slope that the search needs is that between points this many radii on either side of its centre."""
POOLED_SHARE = 0.7
"""Where errors are pooled, the share of each value's that is that of all the designs together."""
SHARPNESS = 4
"""The radii are averaged with their gains to this power as weights, which smooths the choice of the best."""
DIRECTIONS = 6
LEAST_ROWS = 12
"""Fewer designs, or pairs of them, say too little about how the noise varies."""
NEAREST, LOG_RADII, MOST_POWER = 0.1, 1.5, 4
"""The regression for ``Noise.power`` takes radii as at least the first, and uses those within e to the second of the
region's. The third is the power of noise in proportion to a quadratic."""
STIFFNESS = 0.05
"""Added to the variance of the log radii in the regression for ``Noise.power``, which draws that toward zero."""


@dataclass(frozen=True)
class Noise:
    """The error in a design's value against the others of its call.

    Attributes:
        variance: Of one sample, at the edge of the region.
        power: That variance grows as the distance from the centre to this power: 0 for independent additive
            noise, 2 where common random numbers leave only the noise in the slope.
        roughness: The variance that more samples would not remove.
        growth: The variance also goes as 1 + growth·h², where h is a design's height above the best.
        typical: The h² at which ``variance`` holds.
    """

    variance: float
    power: float
    roughness: float
    growth: float = 0.0
    typical: float = 0.0

    def at(self, radius: Array | float, samples: float) -> Array:
        return np.asarray(self.variance * radius**self.power / samples + self.roughness)


def noise_of(process: Process, blocks: Array, noisy: bool) -> Noise:
    """From the process's errors, of which those with the same number in ``blocks`` were measured together."""
    counts, roughness, unseen, tilt = process.data.counts, process.variance("nugget"), process.variance("noise"), 0.0
    if not noisy or counts is None:
        return Noise(0.0, 0.0, roughness + unseen)
    if np.median(counts) == 1:  # single samples cannot tell roughness from noise
        unseen, roughness, tilt = unseen + roughness, 0.0, process.variance("tilt")
    sizes = np.sqrt(counts * process.weights.get("measured", 0.0)) * (1 if process.slopes is None else process.slopes)
    measured, power = _contrast(process.data.errors, sizes, blocks, process.kernel.squares)
    total = measured + unseen + tilt
    growth = _growth(np.diag(process.data.errors) * sizes**2, process)
    return Noise(total, (power * measured + 2 * tilt) / total if total else 0.0, roughness, *growth)


def _contrast(errors: Array, sizes: Array, blocks: Array, squares: Array) -> tuple[float, float]:
    """Half the variance of one sample's difference between two designs of a call at radius 1, and its power law.

    ``sizes`` turn the errors of values into those of samples, and ``squares`` are the designs' squared radii.
    """
    own = np.diag(errors)
    first, second = np.nonzero(np.triu(blocks == blocks[:, None], 1))
    halves: Array = (own[first] + own[second]) / 2 - errors[first, second]
    if not len(first):
        first = second = np.arange(len(own))
        halves = own
    variances = np.maximum(halves, 0) * sizes[first] * sizes[second]
    logs, power = np.log(np.maximum((squares[first] + squares[second]) / 2, NEAREST**2)) / 2, 0.0
    if (fit := (variances > 0) & (np.abs(logs) < LOG_RADII)).any():
        centred = logs[fit] - logs[fit].mean()
        power = float(np.clip(np.mean(centred * np.log(variances[fit])) / (centred.var() + STIFFNESS), 0, MOST_POWER))
    near = np.argsort(np.abs(logs))[: max(len(logs) // 2, LEAST_ROWS)]
    scaled = variances[near] * np.exp(-power * logs[near])
    return float(np.median(scaled) or scaled.mean()), power


def _growth(variances: Array, process: Process) -> tuple[float, float]:
    """``Noise.growth`` and ``typical``, from the samples' variances at the lowest and highest third within 2 radii."""
    rows = np.flatnonzero((variances > 0) & (process.kernel.squares < 2**2))
    if process.data.excess is None or len(rows) < LEAST_ROWS:
        return 0.0, 0.0
    heights = process.data.excess[rows] ** 2
    low, _, high = np.array_split(np.argsort(heights), 3)
    rise = float(np.median(variances[rows[high]]) / np.median(variances[rows[low]])) - 1
    return float(max(rise, 0) / (np.median(heights[high]) or np.inf)), float(np.median(heights))


def pooled(errors: Array, counts: Array, blocks: Array, near: Rows, slopes: Array | float = 1.0) -> Array:
    """Measured errors, drawn toward those of the ``near`` rows together, since a call may seem exact by chance.

    One sample's error, times the warp's ``slopes``, is taken to be the same at all designs.
    """
    sizes, same, near = 1 / (slopes * np.sqrt(counts)), blocks == blocks[:, None], near[counts[near] > 1]
    standard = (errors / sizes / sizes[:, None])[np.ix_(near, near)]
    pairs = (same & ~np.eye(len(same), dtype=bool))[np.ix_(near, near)]
    if not (pairs.any() and (variance := np.diag(standard).mean())):
        return errors
    halves = (np.diag(standard) + np.diag(standard)[:, None]) / 2 - standard
    own, sizes = float(np.clip(halves[pairs].mean(), 0, variance)), sizes * (counts > 1)
    together = (own * np.eye(len(same)) + (variance - own) * same) * sizes * sizes[:, None]
    return POOLED_SHARE * together + (1 - POOLED_SHARE) * errors


@dataclass(frozen=True)
class Forecast:
    """What opposite pairs of designs about a point would show, at each of ``RADII``: all are (radii, directions).

    Attributes:
        covariances: Of each pair's difference with the slope at the point.
        variances: Of that difference, before noise.
        misfits: The variance that the model's relative error adds to it.
        loudness: The factor on the noise there, from ``Noise.growth``.
    """

    covariances: Array
    variances: Array
    misfits: Array
    loudness: Array
    noise: Noise

    @classmethod
    def of(cls, process: Process, noise: Noise, point: Array, rng: np.random.Generator) -> "Forecast":
        dimension = len(point)
        directions = np.linalg.qr(rng.standard_normal((dimension, min(dimension, DIRECTIONS))))[0].T
        offsets = (np.r_[PROBE, RADII][:, None, None] * directions).reshape(-1, dimension)
        ends, count = point + np.vstack([offsets, -offsets]), len(offsets)
        joint = process.covariance(ends)
        joint = joint[:count, :count] + joint[count:, count:] - joint[:count, count:] - joint[count:, :count]
        joint = np.einsum("aubu->abu", joint.reshape(len(RADII) + 1, len(directions), len(RADII) + 1, -1))
        means = process.predict(np.vstack([point, ends]))[0]
        heights = (np.maximum(means[1:] - means[0], 0) ** 2).reshape(2, len(RADII) + 1, -1).mean(axis=0)[1:]
        misfits = 2 * process.weights["relative"] * heights
        loudness = (1 + noise.growth * heights) / (1 + noise.growth * noise.typical)
        return cls(joint[0, 1:], np.maximum(np.einsum("aau->au", joint)[1:], 0), misfits, loudness, noise)

    def best_radius(self, samples: float) -> float:
        """The radius at which designs would most lower the variance of the slope at the point.

        Wider pairs see more slope over the noise, and more of the function's higher terms. Choosing designs by
        what they tell of the gradient is from Müller, von Rohr and Trimpe (2021).
        """
        errors = 2 * self.noise.at(RADII, samples)[:, None] * self.loudness + self.misfits
        gains = np.sum(self.covariances**2 / (self.variances + errors + 1e-300), axis=1)
        weights = (gains / (gains.max() or 1.0)) ** SHARPNESS + 1e-300
        return float(np.exp(np.average(np.log(RADII), weights=weights)))

    @property
    def ignorance(self) -> float:
        """The variance of the model's own error in a value at the edge of the region."""
        edge = int(np.flatnonzero(RADII == 1)[0])
        return float(np.mean(self.variances[edge] + self.misfits[edge])) / 2 + self.noise.roughness
