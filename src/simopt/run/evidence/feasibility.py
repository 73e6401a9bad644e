"""When a constraint counts as met."""

import numpy as np
from numpy.typing import NDArray

from simopt.problem import Array

EQUALITY_SHARE, EQUALITY_FLOOR = 1e-4, 1e-8
"""An equality holds within this share of the range that the run has seen, and always within this floor."""
OPPOSITE = 1 - 1e-12
"""The size of the cosine between two constraints' values at which they are multiples of each other."""
FEWEST = 3
"""Fewer designs may be in proportion by chance."""


class Feasibility:
    """A constraint is met at or below zero, exactly.

    Two that have always been negative multiples of each other are an equality, which rounding alone would break.
    Only they have a tolerance.
    """

    def __init__(self, constraints: int) -> None:
        self._products, self._largest, self._count = np.zeros((constraints, constraints)), np.zeros(constraints), 0
        self.equalities: NDArray[np.bool_] = np.zeros(constraints, dtype=bool)
        """Which constraints are half of an equality."""
        self.tolerances: Array = np.zeros(constraints)

    def add(self, means: Array) -> None:
        if len(means) < 2:
            return
        self._count, self._largest = self._count + 1, np.maximum(self._largest, np.abs(means))
        with np.errstate(over="ignore", invalid="ignore"):
            self._products += np.outer(means, means)
            lengths = np.sqrt(np.diag(self._products))
            opposite = self._products < -OPPOSITE * np.outer(lengths, lengths)
        self.equalities = opposite.any(axis=1) & (self._count >= FEWEST)
        self.tolerances = np.where(self.equalities, np.maximum(EQUALITY_SHARE * self._largest, EQUALITY_FLOOR), 0)

    def violation(self, means: Array) -> float:
        """The sum of the constraints' excesses; infinite if they are not known."""
        if not len(means):
            return 0.0
        total = float(np.maximum(means - self.tolerances, 0).sum())
        return np.inf if np.isnan(total) else total
