"""The papers' region: a box about the current design."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import pdist

from simopt.problem import Array, Space
from simopt.simulation.records import Evaluation

TRIES = 16
"""Of this many hypercubes, the one whose closest designs lie farthest apart is kept."""


class Box:
    """ψ ± ε, cut to the bounds. A call is its centre and a Latin hypercube, ``count`` designs in all."""

    common = False

    def __init__(self, space: Space, count: int, rng: np.random.Generator) -> None:
        self.space, self.count, self.rng = space, count, rng
        self.centre: Array = np.zeros(space.dimension)
        self.width = 0.0

    def sample(self, centre: Array, width: float, most: int) -> Array:
        self.centre, self.width = centre, width
        low, high = self.space.clip(centre - width), self.space.clip(centre + width)
        count = min(self.count, most) - 1
        strata = self.rng.permuted(np.tile(np.arange(count)[:, None], (TRIES, 1, len(centre))), axis=1)
        cubes = low + (high - low) * (strata + self.rng.random(strata.shape)) / max(count, 1)
        return max(
            (np.vstack([centre, cube]) for cube in cubes),
            key=lambda designs: pdist(designs).min(initial=np.inf),
        )

    def contains(self, design: Array) -> bool:
        return bool(np.abs(design - self.centre).max() <= self.width * (1 + 1e-9))

    def select(self, history: Sequence[Evaluation]) -> list[Evaluation]:
        return [evaluation for evaluation in history if self.contains(evaluation.design)]
