"""Descent on central differences."""

import numpy as np

from simopt.methods.descent import Descent, positive
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Request


class FiniteDifference(Descent):
    """Adam on  gᵢ = (L(ψ + h eᵢ) - L(ψ - h eᵢ)) / 2h,  with h = ``step`` (Shirobokov et al., 2020, C.3).

    At a bound the difference is one-sided. An allowance too small for enough full gradients takes the
    coordinates a block at a time, in a shuffled order.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        *,
        samples: int | None = None,
        rate: float | None = None,
        step: float = 0.1,
    ) -> None:
        super().__init__(problem, rng, 2 * problem.space.dimension, samples, rate)
        self._step = positive(step, "step")
        self._order = rng.permutation(self.space.dimension)

    def propose(self, left: Allowance) -> list[Request]:
        self._block = self._order[: self.size(left) // 2]
        offsets = self._step * np.eye(self.space.dimension)[self._block]
        above, below = self.space.clip(self.centre + offsets), self.space.clip(self.centre - offsets)
        self._widths = (above - below).sum(axis=1)
        return self.requests([*above, *below], self.samples(left))

    def gradient(self, scores: Array) -> Array:
        gradient = np.zeros(self.space.dimension)
        gradient[self._block] = np.subtract(*np.split(scores, 2)) / self._widths
        self._order = np.roll(self._order, -len(self._block))
        return gradient
