"""Using a cheaper simulator for as long as it predicts the real one."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from simopt.methods.auto.archive import Archive
from simopt.methods.auto.ellipsoid import Ellipsoid
from simopt.methods.auto.gate import Status
from simopt.methods.auto.inputs import InputPool
from simopt.methods.auto.model import Model, Modeller
from simopt.problem import Array, Problem
from simopt.simulation.records import Evaluation, Request

COST_RATIO = 1.0
"""What a call spends on the cheap simulator for each unit on the real one."""
MOST_DESIGNS = 32
"""Cheap designs in one call. What is left of the call's share goes into their samples."""
FAITHFUL = 0.3
"""The largest spread of the real model's own part, as a share of that of the part that follows the cheap one."""
PATIENCE = 2
"""Fits in a row in which the cheap simulator may miss that mark."""


class CheapSimulators:
    """The problem's fidelities. The cheapest is tried first, and each is dropped for the next when it misleads.

    A call runs the cheap simulator at the real designs, on their random numbers, and at many more in the region.
    The cheap model is then a term of the real one, with a fitted factor.
    """

    def __init__(self, problem: Problem, pool: InputPool | None) -> None:
        self.problem, self.pool = problem, pool
        self._use(len(problem.fidelities))

    def _use(self, fidelity: int) -> None:
        self.fidelity, self.archive, self._misses = fidelity, Archive(self.problem, self.pool), 0
        self._modeller = Modeller(self.archive)

    def add(self, evaluations: Iterable[Evaluation]) -> None:
        self.archive.add(e for e in evaluations if e.fidelity == self.fidelity)

    def settle(self, awaited: Collection[int]) -> None:
        self.archive.settle(awaited)

    def real_designs(self, designs: int, status: Status) -> int:
        """How many of a call's usual ``designs`` the real simulator runs."""
        return max(2, designs // 2) if self.fidelity and status.model is not None else designs

    def requests(self, real: Sequence[Request], spare: int, draw: Callable[[int], list[Request]]) -> list[Request]:
        """The cheap part of a call, within ``spare`` samples of the real simulator. ``draw`` gives more designs."""
        if not self.fidelity:
            return []
        cost = self.problem.cost_at(self.fidelity) * len(real[0].x)
        count = min(int(min(COST_RATIO * len(real) * len(real[0].x), spare) / cost), MOST_DESIGNS)
        chosen = [*real[:count], *(draw(count - len(real)) if count > len(real) else [])]
        return [replace(request, fidelity=self.fidelity) for request in chosen]

    def fit(self, region: Ellipsoid) -> Model | None:
        return self._modeller.fit(region) if self.fidelity and len(self.archive) else None

    def control(self, real: Archive, cheap: Model | None) -> Array | None:
        return None

    def judge(self, model: Model, cheap: Model | None) -> None:
        """Drop the cheap simulator if the real model keeps finding much that the cheap one does not explain."""
        if not self.fidelity:
            return
        faithful = False
        if cheap is not None:
            process = model.objective
            points = cheap.objective.points[-MOST_DESIGNS:]
            followed = process.mean.coefficients["trend"][0] * process.kernel.trend_at(points)[0]
            faithful = np.std(process.mean(points)[0] - followed) < FAITHFUL * np.std(followed)
        self._misses = 0 if faithful else self._misses + 1
        if self._misses >= PATIENCE:
            self._use(self.fidelity - 1)
