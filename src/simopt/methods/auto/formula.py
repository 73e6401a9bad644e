"""Constraints that can be computed without simulating."""

from collections.abc import Sequence

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array, Problem
from simopt.simulation.records import Evaluation


class Formula:
    """A constraint that does not depend on the outputs. It needs no model: calling it costs no simulation."""

    def __init__(
        self, problem: Problem, column: int, working: Sequence[Evaluation], centre: Array, axes: Array
    ) -> None:
        """``holds`` says whether constraint ``column`` is such a one. Points are in the region's coordinates."""
        self.space, self.constraint, self.centre, self.axes = problem.space, problem.constraints[column], centre, axes
        recent = [e for e in working if self.space.contains(e.design)][-8:]
        values = np.array([e.constraints[0, column] for e in recent])
        self.y, self.scale = working[0].y[-1:], float(np.ptp(values) if recent else 0) or 1.0
        differ = any(not np.array_equal(e.y[:1], self.y) for e in recent)
        self.rounding = 1e-7 * self.scale
        """How far inside to stay, so that the trip through the user's units cannot break it."""
        varies = bool(len(recent) and np.ptp(values))
        self.holds = (
            differ
            and varies
            and all(
                np.all(e.constraints[:, column] == value) and self._at(e.design) == value
                for e, value in zip(recent, values, strict=True)
            )
        )

    def _at(self, design: Array) -> float:
        try:
            value = float(self.constraint.values(self.space.to_psi(design), self.y)[0])
        except SimoptError:
            value = np.nan
        return value if np.isfinite(value) else 1e3 * self.scale

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The gradient is by differences along each parameter, inwards from the bounds, for single points only."""
        space, axes = self.space, self.axes
        values = np.array([self._at(self.centre + axes @ point) for point in points])
        if len(points) > 1:
            return values, np.zeros_like(points)
        design = space.clip(self.centre + axes @ points[0])
        steps = np.where(design + 1e-6 > space.high, -1e-6, 1e-6)
        slopes = (np.array([self._at(design + step) for step in np.diag(steps)]) - values[0]) / steps
        return values, (slopes @ axes)[None]

    def covariance(self, points: Array) -> Array:
        return np.zeros((len(points), len(points)))
