"""Where the receivers are."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from simopt.errors import SimoptError
from simopt.problem import Array, Inputs
from simopt.testbed.wireless.rooms import CLEARANCE

HEIGHTS = (1.3, 1.5)
"""Above the floor, in metres."""
SURVEY = 2**13
LEAST_SHARE = 0.4
"""Of each side of the room, in a part of it."""
MAX_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Receivers:
    """Uniform over the points of the box from ``low`` to ``high`` that are ``free`` of furniture."""

    low: Array
    high: Array
    free: Callable[[Array], NDArray[np.bool_]]

    @classmethod
    def throughout(cls, extent: Array, free: Callable[[Array], NDArray[np.bool_]]) -> "Receivers":
        """Over the whole floor of a room with the corners ``extent`` (2, 3)."""
        (left, front, floor), (right, back, _) = extent
        low = np.array([left + CLEARANCE, front + CLEARANCE, floor + HEIGHTS[0]])
        return cls(low, np.array([right - CLEARANCE, back - CLEARANCE, floor + HEIGHTS[1]]), free)

    def part(self, rng: np.random.Generator) -> "Receivers":
        """The same over a random rectangle of the floor."""
        span = self.high - self.low
        size = span * np.append(rng.uniform(LEAST_SHARE, 1, size=2), 1)
        low = self.low + (span - size) * rng.random(3)
        return replace(self, low=low, high=low + size)

    def inputs(self) -> Inputs:
        return Inputs(("receiver_x", "receiver_y", "receiver_z"), self.draw)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, 3) independent positions."""
        found = np.empty((0, 3))
        for _ in range(MAX_ROUNDS):
            points = rng.uniform(self.low, self.high, (count + count // 4 + 16, 3))
            found = np.concatenate([found, points[self.free(points)]])
            if len(found) >= count:
                return found[:count]
        raise SimoptError(
            f"The scene has almost no free space between {self.low.round(2).tolist()} and "
            f"{self.high.round(2).tolist()}, where the receivers go. Check that it is in metres, with z up."
        )

    @functools.cached_property
    def survey(self) -> Array:
        """The free ones of 8,192 fixed Sobol points. Any leading part of them is evenly spread too."""
        from scipy.stats import qmc

        points = self.low + (self.high - self.low) * qmc.Sobol(3, rng=0).random(SURVEY)
        return points[self.free(points)]
