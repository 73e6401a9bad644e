"""Monotone maps of an output, among which a fit chooses by likelihood (Snelson et al. 2003, "Warped Gaussian
Processes")."""

from dataclasses import dataclass

import numpy as np

from simopt.problem import Array

BELOW = (3.0, 0.6, 0.12, 0.024)
"""For costs that blow up: how far a logarithm's pole lies below the least value, in distances to the median."""
ABOVE = (0.5, 0.1, 0.02, 0.004)
"""For wells in a plateau: how far the pole lies above the largest value, in ranges."""


@dataclass(frozen=True)
class Warp:
    """``side * log(side * (y - pole))``, or ``y`` itself if ``side`` is 0."""

    side: int = 0
    pole: float = 0.0

    def __call__(self, values: Array) -> Array:
        return self.side * np.log(self.side * (values - self.pole)) if self.side else values

    def slope(self, values: Array) -> Array:
        return self.side / (values - self.pole) if self.side else np.ones_like(values)

    def inverse(self, warped: Array) -> Array:
        return self.pole + self.side * np.exp(np.minimum(self.side * warped, 500)) if self.side else warped


def warps_for(values: Array) -> list[Warp]:
    """The candidates for values that span [0, 1], the identity first."""
    middle = max(float(np.median(values)), 1e-12)
    warps = [Warp(), *(Warp(1, -distance * middle) for distance in BELOW)]
    if np.sum(values == values.max()) > 1:  # ties beside a pole would win by their Jacobian alone
        return warps
    return warps + [Warp(-1, 1 + distance) for distance in ABOVE]
