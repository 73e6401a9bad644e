"""The objective, the constraints and the chance of failure in a region."""

from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.archive import Archive, Rows
from simopt.methods.auto.ellipsoid import Ellipsoid
from simopt.methods.auto.estimates import Mask
from simopt.methods.auto.limits import Limit, LimitFitter
from simopt.methods.auto.noise import Noise, noise_of
from simopt.methods.auto.objective import Fit, fit_objective, review_outliers
from simopt.methods.auto.outliers import sentinel_level
from simopt.methods.auto.process import Process, near_rows
from simopt.methods.auto.warp import Warp
from simopt.problem import Array

HORIZON = 8.0
"""Designs further than this many radii from the centre are left out of a fit, unless few are nearer."""
LEAST_ROWS = 8
SPARE_ROWS, MOST_ROWS = 110, 300
"""A fit takes a quadratic's number of terms and so many designs more, up to the second number and 2 a parameter."""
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
    """Fits one ``Model`` after another to an archive. Each starts from the one before."""

    def __init__(self, archive: Archive, warps: bool = True) -> None:
        self.archive, self.limits, self.warps = archive, LimitFitter(archive), warps
        self._before: Fit | None = None
        self._fitted = 0
        self._repeated: list[int] = []
        self._sentinels = True

    def fit(self, region: Ellipsoid, cheap: Model | None = None) -> Model | None:
        """None if no design nearby has worked. ``cheap`` is a cheaper simulator's model in the same region."""
        archive, rows = self.archive, self._window(region)
        barred = self._barred()
        usable = rows[(archive["count"][rows] > 0) & ~barred[rows]]
        if not len(usable):
            return None
        foresight = self._foresight(usable[usable >= self._fitted])
        trend = None if cheap is None else cheap.objective
        self._before = fit = fit_objective(archive, usable, region, self._before, trend, self.warps)
        review_outliers(archive, usable, fit.misses, self._fitted)
        limits, blind = self.limits.fit(region, rows, barred[rows])
        doubtful = usable[(fit.misses < 0) & (usable >= self._fitted)]
        repeats = 0 if archive.problem.deterministic else SENTINEL_REPEATS - len(self._repeated)
        again = [row for row in np.flatnonzero(barred).tolist() if row >= self._fitted][:repeats]
        self._repeated += again
        self._fitted, process, designs = len(archive), fit.process, archive["design"]
        signal = float(process.predict(process.points[near_rows(process.points)])[0].std())
        noise = noise_of(process, archive["block"][usable], archive.noisy)
        return Model(
            region,
            process,
            fit.warp,
            limits,
            designs[usable],
            blind,
            signal,
            noise,
            foresight,
            designs[doubtful],
            designs[again],
        )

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
        predicted, values = self._before.warp(predicted)[0], self._before.warp(values)[0]
        return float(np.corrcoef(predicted, values)[0, 1]) if predicted.std() > 0 and values.std() > 0 else 0.0
