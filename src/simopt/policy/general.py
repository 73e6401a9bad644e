"""The general policy's gate: it sees nothing that depends on dimension or scale, and steers ``auto``."""

import math
from dataclasses import replace

import numpy as np

from simopt.methods.auto.gate import Decision, Status
from simopt.methods.auto.local import LocalSearch
from simopt.policy.gate import Choose, factor
from simopt.problem import Allowance, Array, Problem

OBSERVATIONS = 8
SIZES = 2
"""An action has a factor on the width and one on the samples."""
MAX_FREE_STEPS = 3
WIDTH_POWER = 0.4
"""Factors on the width compound from call to call, so they are softened."""
PROBE = 0.3
"""The gradient is that between points this many radii on either side of the design."""
CLARITY_RANGE = (-2.0, 4.0)
FURTHEST = 3.0
"""In radii. These two limits, and the scaling of each observation, are those that checkpoints were trained with."""


class GeneralGate:
    """An action says whether to call, and gives factors on the hand-written gate's width and samples."""

    def __init__(self, search: LocalSearch, choose: Choose) -> None:
        self.rule, self.choose, self.free_steps = search.rule, choose, 0

    def observe(self, status: Status, left: Allowance) -> Array:
        """Whether a call is forced; how well the model predicted the last call; how sure it is of the gradient;
        the distance from the data in radii; signal to noise; the last step's length; and the shares of designs
        and of samples that are left. Each is scaled to vary by about 1."""
        model, step = status.model, status.step
        shares = [left.designs / (left.designs + status.designs), left.samples / (left.samples + status.samples)]
        state = [1.0, 0.0, 0.0, 0.0, 0.0, 0.0]
        if model is not None and step is not None:
            here = model.region.to_points(step.design)
            across = np.hstack([np.eye(here.size), -np.eye(here.size)])
            ends = here + PROBE * across.T
            slope = float(np.sum((across @ model.objective.predict(ends)[0]) ** 2))
            doubt = max(float(np.trace(across @ model.objective.covariance(ends) @ across.T)), 0.0)
            state = [
                self.free_steps >= MAX_FREE_STEPS,
                2 * model.foresight - 1,
                3 * slope / (slope + doubt + 1e-300) - 1,
                min(float(np.linalg.norm(model.objective.points - here, axis=1).min()), FURTHEST),
                float(np.clip(status.clarity, *CLARITY_RANGE)) / 1.5 - 1,
                math.log(step.length + 0.03) + 1,
            ]
        return np.r_[state, 3 * np.array(shares) - 1.5]

    def decide(self, status: Status, left: Allowance) -> Decision | None:
        observation = self.observe(status, left)
        action = self.choose(observation)
        if action[0] < 0.5 and not observation[0]:
            self.free_steps += 1
            return None
        self.free_steps, suggested = 0, self.rule.decide(status, left)
        samples = max(min(2, suggested.samples), round(suggested.samples * factor(action, 2)))
        return replace(suggested, width=suggested.width * factor(action, 1) ** WIDTH_POWER, samples=samples)


def general_search(problem: Problem, rng: np.random.Generator, choose: Choose) -> LocalSearch:
    """The local search of ``auto``, with ``choose`` as its gate."""
    search = LocalSearch(problem, rng)
    search.gate = GeneralGate(search, choose)
    return search
