"""The objective, the constraints and the chance of failure in a region."""

from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.archive import Archive, Rows
from simopt.methods.auto.ellipsoid import Ellipsoid
from simopt.methods.auto.estimates import Mask
from simopt.methods.auto.limits import Limit, LimitFitter, near_rows
from simopt.methods.auto.noise import Noise, noise_of
from simopt.methods.auto.outliers import depends_on_design, outliers, sentinel_level
from simopt.methods.auto.process import COLD_STEPS, Data, Process, spread_of
from simopt.methods.auto.warp import Warp, likeliest
from simopt.problem import Array

HORIZON = 8.0
"""Designs further than this many radii from the centre are left out of a fit, unless few are nearer."""
LEAST_ROWS = 8
SPARE_ROWS, MOST_ROWS = 110, 300
"""A fit takes a quadratic's number of terms and so many designs more, up to the second number and 2 a parameter."""
LINKED, CAP, SIGNIFICANT = 1.15, 1.5, 4.0
LUCK = 4.0
"""Standard deviations by which noise may have moved a value."""
VALUE_RANGE = 1e7
"""In spreads from the median. Further values are brought in, so that the others keep their digits."""
SENTINEL_REPEATS = 2
"""Sentinels that are simulated again, to tell them from rare events."""


def capacity(dimension: int) -> int:
    """The most designs in one fit, whose cost grows with their cube."""
    return min(SPARE_ROWS + (dimension + 1) * (dimension + 2) // 2, MOST_ROWS + 2 * min(dimension, 100))


@dataclass(frozen=True)
class Model:
    """Surfaces in the coordinates of ``region``. The objective's is warped, so it ranks designs but has no unit.

    Attributes:
        designs: Those behind the objective's process.
        blind: Whether a constraint is broken by the same amount at all of them.
        signal: The spread of the objective's mean over the region.
        foresight: The correlation of the newest values with what the model before had predicted.
        doubtful: Designs whose values are so good that they were set aside until a neighbour confirms them.
        barred: Designs whose values were taken for sentinels, and that should be simulated once more.
    """

    region: Ellipsoid
    objective: Process
    warp: Warp
    limits: list[Limit]
    designs: Array
    blind: bool
    signal: float
    noise: Noise
    foresight: float
    doubtful: Array
    barred: Array

    def value(self, designs: Array) -> Array:
        return self.objective.predict(self.region.to_points(designs))[0]


class Modeller:
    """Fits one ``Model`` after another to an archive. It remembers the last, the warp, and what it has doubted."""

    def __init__(self, archive: Archive, warps: bool = True) -> None:
        self.archive, self.limits, self.warps = archive, LimitFitter(archive), warps
        self._before: Model | None = None
        self._warp, self._fitted = Warp(), 0
        self._doubted: set[int] = set()
        self._repeated: set[int] = set()
        self._sentinels = True

    def fit(self, region: Ellipsoid, cheap: Model | None = None) -> Model | None:
        """None if no design nearby has worked. ``cheap`` is a cheaper simulator's model in the same region."""
        archive, rows = self.archive, self._window(region)
        barred = self._barred()
        usable = rows[(archive["count"][rows] > 0) & ~barred[rows]]
        if not len(usable):
            return None
        designs = archive["design"][usable]
        foresight = self._foresight(usable[usable >= self._fitted])
        objective, misses = self._objective(region, usable, cheap)
        limits, blind = self.limits.fit(region, rows, barred[rows])
        doubtful = [row for row in usable[misses < 0].tolist() if row >= self._fitted and row not in self._doubted]
        repeats = 0 if archive.problem.deterministic else SENTINEL_REPEATS - len(self._repeated)
        again = [row for row in np.flatnonzero(barred).tolist() if row >= self._fitted][:repeats]
        self._doubted.update(doubtful)
        self._repeated.update(again)
        means = objective.predict(objective.points[near_rows(objective.points)])[0]
        noise = noise_of(objective, archive["block"][usable], archive.noisy)
        self._fitted = len(archive)
        self._before = Model(
            region,
            objective,
            self._warp,
            limits,
            designs,
            blind,
            float(means.std()),
            noise,
            foresight,
            archive["design"][doubtful],
            archive["design"][again],
        )
        return self._before

    def _window(self, region: Ellipsoid) -> Rows:
        """The rows that a fit can afford, in their order: near before far, and many samples before few."""
        archive = self.archive
        designs = archive["design"]
        points = region.to_points(designs)
        distances = np.linalg.norm(points, axis=1)
        if region.dimension < len(region.centre):
            distances[np.abs(region.to_designs(points) - designs).max(axis=1) > 1e-6] = np.inf
        samples = (archive["count"] + archive["failures"]) if archive.noisy else 1.0
        worth = samples / (1 + (distances / 2) ** 4) if archive.noisy else -distances
        order = np.argsort(-worth, kind="stable")
        nearest = np.sort(distances[np.isfinite(distances)])[:LEAST_ROWS]
        order = order[distances[order] <= max(HORIZON, nearest.max(initial=0))]
        return np.sort(order[: capacity(region.dimension)])

    def _barred(self) -> Mask:
        """Which rows hold a sentinel. None does, once a design has given both such a value and an ordinary one."""
        archive = self.archive
        working, values = archive["count"] > 0, archive["value"][:, 0]
        if not (self._sentinels and working.any()):
            return np.zeros(len(archive), dtype=bool)
        level = sentinel_level(values[working])
        barred = working & (values >= level)
        for row in self._repeated:
            same = working & (archive["design"] == archive["design"][row]).all(axis=1)
            self._sentinels &= not (barred[row] and (archive["low"][same, 0] < level / 2).any())
        return barred & self._sentinels

    def _foresight(self, fresh: Rows) -> float:
        if self._before is None or len(fresh) < 3:
            return 0.0
        predicted, values = self._before.value(self.archive["design"][fresh]), self.archive["value"][fresh, 0]
        values = self._warp(values)[0]
        return float(np.corrcoef(predicted, values)[0, 1]) if predicted.std() > 0 and values.std() > 0 else 0.0

    def _objective(self, region: Ellipsoid, rows: Rows, cheap: Model | None) -> tuple[Process, Array]:
        """The process, and by how much each outlier missed it."""
        archive, before = self.archive, self._before
        points, raw = region.to_points(archive["design"][rows]), archive["value"][rows, 0]
        # The very least value may be wild.
        self._warp = Warp(float(np.sort(raw)[min(len(raw) // 20 + 1, len(raw) - 1)]), self._warp.bend)
        counts, errors = (
            archive["count"][rows],
            _capped(archive.errors(rows, 0), raw - self._warp.anchor, archive["count"][rows]),
        )
        expected = self._expected(rows, errors)
        values, (heights, slopes) = self._warp(raw)[0], self._warp(expected)
        near = near_rows(points)
        scale = spread_of(_within_seeds(values[near], archive["seed"][rows][near] * archive.noisy), values)
        bounds = np.median(values) + np.array([-1, 1]) * VALUE_RANGE * (scale + np.sqrt(np.median(np.diag(errors))))
        values, heights = np.clip(values, *bounds), np.clip(heights, *bounds)
        excess = np.maximum(heights - np.sort(heights)[min(len(raw) // 20 + 1, len(raw) - 1)], 0)
        quiet = archive.repeated and not archive.noisy
        data = Data(
            points,
            values,
            errors,
            archive.together(rows) * (not quiet),
            None if quiet else counts,
            excess,
            region.frame,
            None if cheap is None else cheap.objective,
        )
        process = Process(data, scale, None if before is None else before.objective.weights_at(scale), steps=0)
        slopes_or_none = slopes if self._warp.bend else None
        if self._warp.bend:
            process.condition(values, 0.0, slopes)
        misses = outliers(process, archive.trims | (not archive.noisy))
        if misses.any():
            process.condition(values - misses, misses**2, slopes_or_none)
        cold = before is None or (cheap is None) != (before.objective.data.trend is None)
        process.improve(COLD_STEPS if cold else 1)
        if self.warps and len(rows) >= LEAST_ROWS and np.ptp(raw):
            noise = float(np.sqrt(np.median(process.error_variances())))
            within = np.clip([raw, expected], bounds[0], self._warp.inverse(bounds[1]))
            self._warp = likeliest(process, *within, misses == 0, self._warp, noise)
        self._record(rows, misses / slopes)
        return process, misses

    def _expected(self, rows: Rows, errors: Array) -> Array:
        """The values, or as far as noise could have moved them, what the last model predicts.

        Errors that grow with a value must follow this, since otherwise lucky values would count for more.
        """
        archive, before = self.archive, self._before
        seen, counts = archive["value"][rows, 0], archive["count"][rows]
        if before is None or not archive.noisy:
            return seen
        predicted, unseen = before.warp.inverse(before.value(archive["design"][rows])), before.objective.variance
        swing = LUCK * np.sqrt(np.diag(errors) + unseen("noise") / counts + unseen("offset", "nugget") * (counts == 1))
        return np.clip(predicted, seen - swing if archive.trims[1] else -np.inf, seen + swing)

    def _record(self, rows: Rows, misses: Array) -> None:
        """Count outliers among the wild samples, and stop leaving those out if they turn out to follow the design."""
        archive = self.archive
        if not archive.noisy:
            return
        archive.mark(rows, misses)
        for side in np.flatnonzero(archive.trims & archive["wild"][self._fitted :].any(axis=0)).tolist():
            if depends_on_design(archive["design"], archive["wild"][:, side], archive["count"]):
                archive.restore(side)


def _capped(errors: Array, heights: Array, counts: Array) -> Array:
    """Where noise grows with the value, as near a pole, the errors cut down so that a high value still counts as high.

    Such noise is lopsided: the true value may be far higher than the mean of the samples, but not far lower.
    """
    deviations = np.sqrt(np.diag(errors))
    if not (measured := deviations > 0).sum() > LEAST_ROWS:
        return errors
    spreads = (deviations * np.sqrt(counts))[measured]
    high = heights[measured] > np.median(heights[measured])
    if not high.any() or np.median(spreads[high]) < LINKED * np.median(spreads[~high]):
        return errors
    most = np.maximum(CAP * np.median(spreads[~high]) / np.sqrt(counts), heights / SIGNIFICANT)
    factors = np.minimum(most / np.where(measured, deviations, most), 1)
    return errors * factors * factors[:, None]


def _within_seeds(values: Array, seeds: Array) -> Array:
    """Each value less the median of those with its seed, where at least three share one; else the values."""
    groups = [values[seeds == seed] for seed in np.unique(seeds)]
    centred = [group - np.median(group) for group in groups if len(group) > 2]
    return np.concatenate(centred) if centred else values
