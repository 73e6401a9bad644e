"""What has been simulated: the mean residuals at each design, and how much its samples differ."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from simopt.problem import Array, Objective
from simopt.simulation.records import Evaluation

KEPT_DEVIATIONS = 4
"""Differences between samples that are kept for each design, to show in which directions the noise lies."""
UNSHARED = 0
"""Stands for a seed that no other design has. Earlier evaluations from a table have it too."""
ROUNDING = 1e-20
"""Samples whose variance is below this share of their loss differ only by rounding."""


@dataclass(eq=False)
class Point:
    """All the samples at one design. ``scatter`` is the sum of their squared distances from their ``mean``."""

    design: Array
    mean: Array
    deviations: Array
    """Rows with the covariance of one sample."""
    count: int = 0
    failures: int = 0
    scatter: float = 0.0
    seed: int = UNSHARED
    """The seed of its samples, if they all came from one request."""

    def add(self, residuals: Array) -> None:
        """Merge in (n, r) samples by the pairwise formula of Chan, Golub and LeVeque (1983)."""
        count, mean = len(residuals), residuals.mean(axis=0)
        pairs = residuals[: 2 * min(count // 2, KEPT_DEVIATIONS)]
        deviations = [self.deviations, (pairs[::2] - pairs[1::2]) / np.sqrt(2)]
        if self.count:
            between = (mean - self.mean) * np.sqrt(self.count * count / (self.count + count))
            self.scatter += float(between @ between)
            deviations.append(between[None])
        self.scatter += float(np.sum((residuals - mean) ** 2))
        self.mean = self.mean + (mean - self.mean) * count / (self.count + count)
        self.deviations, self.count = np.vstack(deviations)[:KEPT_DEVIATIONS], self.count + count

    @property
    def works(self) -> bool:
        return self.count > 0 and self.count >= self.failures

    @property
    def loss(self) -> float:
        """The mean over the samples of the sum of squares; infinite if most runs fail."""
        return float(self.mean @ self.mean) + self.scatter / self.count if self.works else np.inf


class Archive:
    """A ``Point`` for each design, oldest first."""

    def __init__(self, objective: Objective) -> None:
        assert objective.observed is not None
        self._objective, self._width = objective, len(objective.observed)
        self._points: dict[bytes, Point] = {}
        self.repeated = False
        """Whether any design has more than one sample."""
        self.noisy = False
        """Whether any design's samples differ."""

    def add(self, evaluations: Iterable[Evaluation]) -> None:
        """Those of cheaper models, and earlier ones of which only the loss is known, are left out."""
        for evaluation in evaluations:
            if evaluation.fidelity or (not evaluation.failed and evaluation.y.shape[1] < self._width):
                continue
            empty = Point(evaluation.design, np.zeros(self._width), np.empty((0, self._width)))
            point = self._points.setdefault(key(evaluation.design), empty)
            point.failures += evaluation.failures
            if not evaluation.failed:
                point.seed = UNSHARED if point.count else evaluation.seed
                point.add(self._objective.residuals(evaluation.y))
                self.repeated |= point.count > 1
                self.noisy |= point.scatter > ROUNDING * point.count * float(point.mean @ point.mean)

    def at(self, design: Array) -> Point | None:
        return self._points.get(key(design))

    @property
    def points(self) -> list[Point]:
        return list(self._points.values())

    def nearest(self, centre: Array, working: bool = True) -> tuple[list[Point], Array]:
        """The points that work, or those that fail, from the nearest on, and their distances in the maximum norm."""
        points = [point for point in self._points.values() if point.works == working]
        distances = np.abs(np.reshape([p.design for p in points], (-1, len(centre))) - centre).max(axis=1)
        order = np.argsort(distances, kind="stable")
        return [points[index] for index in order], distances[order]


def key(design: Array) -> bytes:
    """Equal for designs that differ only by rounding."""
    return (np.round(design, 12) + 0.0).tobytes()
