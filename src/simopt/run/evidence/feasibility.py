"""When a constraint counts as met."""

import numpy as np
from numpy.typing import NDArray

from simopt.problem import Array

EQUALITY_SHARE, EQUALITY_FLOOR = 1e-4, 1e-8
"""An equality holds within this share of the range that the run has seen, and always within this floor."""


class Feasibility:
    """A constraint is met at or below zero, exactly.

    Two that have always been each other's negative are an equality, which rounding alone would break. Only they
    have a tolerance.
    """

    def __init__(self, constraints: int) -> None:
        self._opposite = ~np.eye(constraints, dtype=bool)
        self._largest = np.zeros(constraints)
        self.tolerances: Array = np.zeros(constraints)

    def add(self, means: Array) -> None:
        if len(means) > 1 and self._opposite.any():
            self._largest = np.maximum(self._largest, np.abs(means))
            self._opposite &= np.abs(means + means[:, None]) <= 1e-9 * self._largest
            self.tolerances = np.where(self.equalities, np.maximum(EQUALITY_SHARE * self._largest, EQUALITY_FLOOR), 0)

    @property
    def equalities(self) -> NDArray[np.bool_]:
        """Which constraints are half of an equality."""
        return self._opposite.any(axis=1) & (self._largest > 0)

    def violation(self, means: Array) -> float:
        """The sum of the constraints' excesses; infinite if they are not known."""
        if not len(means):
            return 0.0
        total = float(np.maximum(means - self.tolerances, 0).sum())
        return np.inf if np.isnan(total) else total
