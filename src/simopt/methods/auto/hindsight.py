"""A model of a finished run, from its designs' values alone: for priors and for reports."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simopt.methods.auto.ellipsoid import reshaped, variation
from simopt.methods.auto.kernel import Weights
from simopt.methods.auto.outliers import sentinel_level
from simopt.methods.auto.process import Data, Process, spread_of
from simopt.problem import Array

MOST = 300
ROUNDS = 6


@dataclass(frozen=True)
class Experience:
    """What a run found: signed ``values`` at ``designs``, the seed of each, and the design it recommended."""

    designs: Array
    values: Array
    seeds: NDArray[np.int64]
    best: Array

    def subset(self, rows: NDArray[np.int64]) -> "Experience":
        return Experience(self.designs[rows], self.values[rows], self.seeds[rows], self.best)


class Hindsight:
    """A ``Process`` about the recommended design, in coordinates whose ``shape`` makes the objective round."""

    def __init__(self, experience: Experience, like: "Hindsight | None" = None) -> None:
        """With ``like``, its coordinates are kept, and only the process is fitted anew."""
        count, rng = len(experience.values), np.random.default_rng(0)
        self.experience = experience.subset(np.unique(np.linspace(0, count - 1, MOST).round().astype(np.int64)))
        self.shape: Array = np.eye(len(experience.best)) if like is None else like.shape
        self.radius: float = 1.0 if like is None else like.radius
        weights = None if like is None else like.process.weights
        for _ in range(ROUNDS if like is None else 0):
            distances = np.linalg.norm(self.points(self.experience.designs), axis=1)
            self.radius *= float(np.quantile(distances, 0.75)) or 1.0
            process = self._fit(weights)
            weights, axes = process.weights, np.eye(len(self.shape))
            curvature = variation([(1 / process.scale, process)], np.zeros(len(axes)), axes, rng)
            self.shape = reshaped(self.shape, curvature, rate=0.7, floor=0.05)
        self.process: Process = self._fit(weights)

    def points(self, designs: Array) -> Array:
        return np.linalg.solve(self.radius * self.shape, (designs - self.experience.best).T).T

    def _fit(self, weights: Weights | None) -> Process:
        points = self.points(self.experience.designs)
        near = np.linalg.norm(points, axis=1) < 20
        values, seeds = self.experience.values[near], self.experience.seeds[near]
        ordinary = values[values < sentinel_level(values)]
        values = np.minimum(values, ordinary.max() + np.ptp(ordinary))
        together = (seeds[:, None] == seeds).astype(float)
        return Process(Data(points[near], values, 0 * together, together), spread_of(values, values), weights, steps=4)
