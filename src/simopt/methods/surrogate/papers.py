"""The papers' surrogate methods, each a composition of the same parts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simopt.errors import require
from simopt.methods.surrogate.adam_stepper import AdamStepper
from simopt.methods.surrogate.box import Box
from simopt.methods.surrogate.gates import Always, TrustRegion
from simopt.methods.surrogate.local_model import LocalModel, fit_together
from simopt.methods.surrogate.search import Gate, SurrogateSearch
from simopt.problem import Array, Problem
from simopt.simulation.records import Evaluation
from simopt.surrogates.cramer import CramerGan
from simopt.surrogates.ffjord import Ffjord
from simopt.surrogates.settings import SurrogateSettings

SMALL = SurrogateSettings()


class BoxSearch(SurrogateSearch):
    """The papers' parts. A call can be taken in before it is told, so that many searches share one fit."""

    region: Box
    model: LocalModel
    stepper: AdamStepper
    _taken = False

    def take(self, evaluations: Sequence[Evaluation]) -> None:
        """Prepare the surrogate for the evaluations that ``tell`` will get. ``fit_together`` may then fit it."""
        self.record(evaluations)
        self.model.prepare(self.region.select(self.history))
        self._taken = True

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        if evaluations and not self._taken:
            self.take(evaluations)
        fit_together([self.model])
        self._taken = False
        self.move(refitted=bool(evaluations))

    def rebuild(self, calls: Sequence[Sequence[Evaluation]], recommended: Array) -> None:
        """The next call finds the stored evaluations in its box. Adam starts afresh."""
        for evaluations in filter(None, calls):
            self.record(evaluations)
        self.design, self.steps = recommended, self.calls
        self.stepper.resume_at(recommended)


def box_search(
    problem: Problem,
    rng: np.random.Generator,
    gate: Callable[[Box, LocalModel], Gate],
    surrogate: SurrogateSettings,
    **options: Any,
) -> BoxSearch:
    """A box, a ``LocalModel`` with ``options`` and Adam, behind the gate that ``gate`` makes for them."""
    box = Box(problem.space, problem.designs_per_call, rng)
    model = LocalModel(problem, box, rng, surrogate, **options)
    stepper = AdamStepper(model, box, problem.settings.rate, rng)
    return BoxSearch(problem, rng, box, model, gate(box, model), stepper)


def lgso(problem: Problem, rng: np.random.Generator, surrogate: SurrogateSettings = SMALL) -> BoxSearch:
    """L-GSO (Shirobokov et al., 2020): a call and a new surrogate before every step."""
    return box_search(problem, rng, lambda box, model: Always(), replace(surrogate, members=1))


def lgso_ensemble(problem: Problem, rng: np.random.Generator, surrogate: SurrogateSettings = SMALL) -> BoxSearch:
    """L-GSO on the mean gradient of an ensemble (L-GSO-E in "Simulating, fast and slow")."""
    return box_search(problem, rng, lambda box, model: Always(), surrogate)


def lgso_cramer(problem: Problem, rng: np.random.Generator) -> BoxSearch:
    """L-GSO with a conditional Cramér GAN."""
    return box_search(problem, rng, lambda box, model: Always(), SMALL, build=lambda c, t, _: CramerGan(c, t))


def lgso_ffjord(problem: Problem, rng: np.random.Generator) -> BoxSearch:
    """L-GSO with a conditional FFJORD flow."""
    require("torchdiffeq", "flow")  # before any sample is paid for
    return box_search(problem, rng, lambda box, model: Always(), SMALL, build=lambda c, t, _: Ffjord(c, t))


def trust_region(problem: Problem, rng: np.random.Generator, surrogate: SurrogateSettings = SMALL) -> BoxSearch:
    """TrustRegion: keep a surrogate for as long as the design stays in the box that it was fitted on."""
    return box_search(problem, rng, lambda box, model: TrustRegion(box), surrogate)
