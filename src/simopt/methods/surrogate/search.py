"""One search, composed of four exchangeable parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simopt.methods.search import Search
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request


@dataclass(frozen=True)
class Decision:
    """A call to pay for: the region's width, and the samples at each design."""

    width: float
    samples: int


class Region(Protocol):
    """Where to sample."""

    common: bool
    """Whether the designs of a call share their random numbers."""

    def sample(self, centre: Array, width: float, most: int) -> Array:
        """Move to ``centre`` and draw at most ``most`` designs."""

    def select(self, history: Sequence[Evaluation]) -> list[Evaluation]:
        """The evaluations to fit on."""


class Model(Protocol):
    """The surrogate."""

    def fit(self, evaluations: Sequence[Evaluation]) -> None: ...

    def diagnostics(self) -> dict[str, float]: ...


class Gate(Protocol):
    """Whether to pay for a call now, and how wide."""

    def decide(self, search: "SurrogateSearch", left: Allowance) -> Decision | None:
        """The call to make before the next step, or None to step on the surrogate as it is."""


class Stepper(Protocol):
    """How to move on the surrogate, and which design to recommend."""

    def step(self, design: Array, refitted: bool) -> Array: ...

    def recommend(self) -> Array | None: ...


class SurrogateSearch(Search):
    """Each step: the gate decides on a call, the region places it, the model is refitted, the stepper moves.

    One ``ask`` and ``tell`` make one step, and the ask is empty when the gate wants no call.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        region: Region,
        model: Model,
        gate: Gate,
        stepper: Stepper,
    ) -> None:
        super().__init__(problem, rng)
        self.region, self.model, self.gate, self.stepper = region, model, gate, stepper
        self.design = self.start
        self.history: list[Evaluation] = []
        self.steps = self.calls = self.steps_since_call = 0

    def ask(self, left: Allowance) -> list[Request] | None:
        decision = self.gate.decide(self, left)
        if decision is None:
            return []
        designs = self.region.sample(self.design, decision.width, max(1, min(left.designs, left.samples)))
        samples = max(1, min(decision.samples, left.samples // len(designs)))
        return self.requests(designs, samples, common=self.region.common)

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        if evaluations:
            self.record(evaluations)
            self.model.fit(self.region.select(self.history))
        self.move(refitted=bool(evaluations))

    def record(self, evaluations: Sequence[Evaluation]) -> None:
        """Add a call to the history."""
        self.history += evaluations
        self.calls, self.steps_since_call = self.calls + 1, 0

    def move(self, refitted: bool) -> None:
        """Take a step on the model as it is."""
        self.design = self.space.clip(self.stepper.step(self.design, refitted))
        self.steps, self.steps_since_call = self.steps + 1, self.steps_since_call + 1

    def learn(self, evaluations: Sequence[Evaluation]) -> None:
        if not self.calls:
            super().learn(evaluations)
            self.design = self.start
        self.history += [e for e in evaluations if not e.fidelity]

    def recommend(self) -> Array:
        best = self.stepper.recommend()
        return self.start if best is None else self.space.clip(best)

    def diagnostics(self) -> dict[str, float]:
        return self.model.diagnostics()
