"""The papers' region: a box about the current design."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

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
        tries = np.concatenate([np.broadcast_to(centre, (TRIES, 1, len(centre))), cubes], axis=1)
        moves = tries - centre
        products = moves @ moves.mT
        lengths = products.diagonal(axis1=1, axis2=2)
        squares = lengths[:, :, None] + lengths[:, None] - 2 * products + np.diag(np.full(count + 1, np.inf))
        return tries[squares.min(axis=(1, 2)).argmax()]

    def distance(self, designs: Array) -> Any:
        """Of a design, or of each row, from the centre along the farthest axis: 1 on the box's surface."""
        return np.abs(designs - self.centre).max(axis=-1) / self.width

    def contains(self, designs: Array) -> Any:
        return self.distance(designs) <= 1 + 1e-9

    def select(self, history: Sequence[Evaluation]) -> list[Evaluation]:
        return list(compress(history, self.contains(np.array([evaluation.design for evaluation in history]))))
