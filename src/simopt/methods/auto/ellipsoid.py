"""A region that adapts its size and shape."""

from collections.abc import Sequence

import numpy as np

from simopt.problem import Array, Space
from simopt.simulation.records import Evaluation

BATCH = 8
"""Calls are multiples of this many designs, which keeps 1, 2, 4 or 8 workers busy."""
SHAPE_RATE = 0.3
MAX_AXIS = 3.0
"""In search units: half the range of a bounded parameter."""


class Ellipsoid:
    """Designs ``centre + width * shape @ z``, where the shape has determinant 1 and calls have |z| about 1."""

    def __init__(self, space: Space, rng: np.random.Generator, common: bool, adapts: bool) -> None:
        self.space, self.rng, self.common, self.rate = space, rng, common, SHAPE_RATE * adapts
        self.centre: Array = np.zeros(space.dimension)
        self.shape: Array = np.eye(space.dimension)
        self.width, self.count = 1.0, BATCH
        self._directions = np.empty((0, space.dimension))

    @property
    def axes(self) -> Array:
        return self.width * self.shape

    def sample(self, centre: Array, width: float, most: int) -> Array:
        """The centre, and designs in orthogonal directions, which go on from those of the call before."""
        self.centre, self.width = centre, width
        dimension, count = len(centre), min(self.count, most) - 1
        while len(self._directions) < count:
            basis = np.linalg.qr(self.rng.standard_normal((dimension, dimension)))[0]
            basis *= self.rng.choice([-1, 1], (dimension, 1))
            self._directions = np.vstack([self._directions, basis, *[-basis] * (dimension <= 3)])
        directions, self._directions = self._directions[:count], self._directions[count:]
        radii = np.sqrt(self.rng.chisquare(dimension + 2, (count, 1)) / (dimension + 2))
        return np.vstack([centre, centre + (radii * directions) @ self.axes.T])

    def select(self, history: Sequence[Evaluation]) -> list[Evaluation]:
        """The nearest evaluations, as many as a fit can afford, in their order."""
        dimension = len(self.centre)
        offsets = np.array([evaluation.design for evaluation in history]) - self.centre
        distances = np.linalg.norm(np.linalg.solve(self.axes, offsets.T), axis=0)
        order = np.argsort(distances, kind="stable")[: max(200 + 2 * min(dimension, 150), 2 * self.count)]
        near = order[(distances[order] < 8) | (np.arange(len(order)) < self.count)]
        return [history[index] for index in np.sort(near)]

    def reshape(self, variation: Array) -> None:
        longest = max(MAX_AXIS * np.sqrt(len(self.shape)) / self.width, 1.0)
        self.shape = reshaped(self.shape, variation, self.rate, 0.2, longest)


def reshaped(shape: Array, variation: Array, rate: float, floor: float, longest: float = np.inf) -> Array:
    """Shorten the directions in which the gradient varies most, given its second moments in z.

    For a quadratic those are the Hessian's square, and a ``rate`` of 1 gives the shape that makes it round.
    Curvatures below ``floor`` times the mean are not told apart, since a model knows little about them.
    """
    strengths, directions = np.linalg.eigh(variation)
    if not strengths[-1] > 0:
        return shape
    curvatures = np.sqrt(np.maximum(strengths, 0))
    logs = np.log(curvatures + floor * curvatures.mean())
    logs = np.clip(logs - logs.mean(), -2, 2)
    left, lengths, right = np.linalg.svd(shape @ (directions * np.exp(-rate / 2 * logs)) @ directions.T)
    lengths = np.clip(lengths, lengths[0] * 1e-5, longest)
    return (left * (lengths / np.exp(np.log(lengths).mean()))) @ right
