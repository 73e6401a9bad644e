"""The composition of ``auto``: which of its searches gets the next design."""

from collections.abc import Collection, Sequence

import numpy as np

from simopt.methods.auto.box.search import BoxSearch
from simopt.methods.auto.hindsight import Experience
from simopt.methods.auto.local import LocalSearch
from simopt.methods.search import Search
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request

FEW_DESIGNS, FEW_PARAMETERS = 100, 10
"""Up to these, a continuous problem gets the whole-box search."""


class Auto(Search):
    """The whole-box search for few designs and for discrete parameters, and else the local search."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        prior: Sequence[Experience] = (),
        without: Collection[str] = (),
    ) -> None:
        super().__init__(problem, rng)
        self.local = LocalSearch(problem, rng, prior, without)
        self.box = BoxSearch(problem, rng, [experience.best for experience in prior], without)
        self._suits_box = not (prior or "box" in without) and self.space.dimension <= FEW_PARAMETERS
        self._active: Search | None = None

    def ask(self, left: Allowance) -> list[Request] | None:
        if self._active is None:
            few = self._suits_box and left.designs <= FEW_DESIGNS and not self.problem.constraints
            self._active = self.box if few or not self.space.plain else self.local
        return self._active.ask(left)

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        assert self._active is not None
        self._active.tell(evaluations)

    def learn(self, evaluations: Sequence[Evaluation]) -> None:
        super().learn(evaluations)
        self.box.learn(evaluations)
        self.local.learn(evaluations)

    def overhear(self, evaluations: Sequence[Evaluation]) -> None:
        self.box.overhear(evaluations)
        self.local.overhear(evaluations)

    def recommend(self) -> Array:
        return self.start if self._active is None else self._active.recommend()

    def diagnostics(self) -> dict[str, float]:
        return {} if self._active is None else self._active.diagnostics()
