"""The control for the paper protocol."""

from collections.abc import Sequence

import numpy as np

from simopt.methods.search import Search
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request


class RandomWalk(Search):
    """Normal steps the size of Adam's, and no call at all. Whatever it solves, the oracle solved."""

    def __init__(self, problem: Problem, rng: np.random.Generator, steps: int = 1_000) -> None:
        super().__init__(problem, rng)
        self.steps, self._moved = steps, np.zeros_like(self.start)

    def ask(self, left: Allowance) -> list[Request] | None:
        return [] if self.steps else None

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        step = self.rng.normal(0, self.problem.settings.rate, len(self.start))
        self.steps, self._moved = self.steps - 1, self.space.clip(self.recommend() + step) - self.start

    def recommend(self) -> Array:
        return self.space.clip(self.start + self._moved)
