"""The papers' surrogate methods, each a composition of the same parts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from simopt.errors import require
from simopt.methods.surrogate.adam_stepper import AdamStepper
from simopt.methods.surrogate.box import Box
from simopt.methods.surrogate.gates import Always, TrustRegion
from simopt.methods.surrogate.local_model import LocalModel
from simopt.methods.surrogate.search import Gate, SurrogateSearch
from simopt.problem import Problem
from simopt.surrogates.cramer import CramerGan
from simopt.surrogates.ffjord import Ffjord
from simopt.surrogates.settings import SurrogateSettings

SMALL = SurrogateSettings()


def box_search(
    problem: Problem,
    rng: np.random.Generator,
    gate: Callable[[Box, LocalModel], Gate],
    surrogate: SurrogateSettings,
    **options: Any,
) -> SurrogateSearch:
    """A box, a ``LocalModel`` with ``options`` and Adam, behind the gate that ``gate`` makes for them."""
    box = Box(problem.space, problem.designs_per_call, rng)
    model = LocalModel(problem, box, rng, surrogate, **options)
    stepper = AdamStepper(model, box, problem.settings.rate, rng)
    return SurrogateSearch(problem, rng, box, model, gate(box, model), stepper)


def lgso(problem: Problem, rng: np.random.Generator) -> SurrogateSearch:
    """L-GSO (Shirobokov et al., 2020): a call and a new surrogate before every step."""
    return box_search(problem, rng, lambda box, model: Always(), replace(SMALL, members=1))


def lgso_ensemble(problem: Problem, rng: np.random.Generator) -> SurrogateSearch:
    """L-GSO on the mean gradient of an ensemble (L-GSO-E in "Simulating, fast and slow")."""
    return box_search(problem, rng, lambda box, model: Always(), SMALL)


def lgso_cramer(problem: Problem, rng: np.random.Generator) -> SurrogateSearch:
    """L-GSO with a conditional Cramér GAN."""
    return box_search(problem, rng, lambda box, model: Always(), SMALL, build=lambda c, t, _: CramerGan(c, t))


def lgso_ffjord(problem: Problem, rng: np.random.Generator) -> SurrogateSearch:
    """L-GSO with a conditional FFJORD flow."""
    require("torchdiffeq", "flow")  # before any sample is paid for
    return box_search(problem, rng, lambda box, model: Always(), SMALL, build=lambda c, t, _: Ffjord(c, t))


def trust_region(problem: Problem, rng: np.random.Generator, surrogate: SurrogateSettings = SMALL) -> SurrogateSearch:
    """TrustRegion: keep a surrogate for as long as the design stays in the box that it was fitted on."""
    return box_search(problem, rng, lambda box, model: TrustRegion(box), surrogate)
