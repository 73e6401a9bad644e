"""The general policy's gate: it sees nothing that depends on dimension or scale, and steers ``auto``."""

import math

import numpy as np

from simopt.methods.auto.local import LocalSearch
from simopt.methods.surrogate.search import Decision, SurrogateSearch
from simopt.policy.gate import Choose, factor
from simopt.problem import Allowance, Array

OBSERVATIONS = 8
MAX_FREE_STEPS = 3
WIDTH_POWER = 0.4
"""Factors on the width compound from call to call, so they are softened."""


class GeneralGate:
    """An action says whether to call, and gives factors on the hand-written gate's width and samples."""

    def __init__(self, search: LocalSearch, choose: Choose) -> None:
        self.search, self.choose = search, choose
        self._plan: tuple[int, Decision] | None = None

    def _suggestion(self, left: Allowance) -> Decision:
        if self._plan is None or self._plan[0] != self.search.calls:
            self._plan = self.search.calls, self.search.rule.decide(self.search, left)
        return self._plan[1]

    def observe(self, left: Allowance) -> Array:
        """Whether a call is forced; how well the model predicted the last call; how far its draws agree on the
        gradient; the distance from the data in radii; signal to noise; the last step's length; and the shares
        of designs and of samples that are left."""
        search, model = self.search, self.search.model
        self._suggestion(left)
        spent = sum(len(e.losses) + e.failures for e in search.history)
        shares = [left.designs / (left.designs + len(search.history)), left.samples / (left.samples + spent)]
        state = [1.0, 0.0, 0.0, 0.0, 0.0, 0.0]
        if model.objective is not None:
            here = model.to_points(search.design[None])
            ends = np.vstack([here + 0.3 * np.eye(here.size), here - 0.3 * np.eye(here.size)])
            across = np.hstack([np.eye(here.size), -np.eye(here.size)])
            slope = float(np.sum((across @ model.objective.predict(ends)[0]) ** 2))
            doubt = max(float(np.trace(across @ model.objective.covariance(ends) @ across.T)), 0.0)
            state = [
                search.steps_since_call > MAX_FREE_STEPS,
                2 * model.foresight - 1,
                3 * slope / (slope + doubt + 1e-300) - 1,
                min(float(np.linalg.norm(model.objective.points - here, axis=1).min()), 3.0),
                search.rule.clarity / 1.5 - 1,
                math.log(search.stepper.length + 0.03) + 1,
            ]
        return np.r_[state, 3 * np.array(shares) - 1.5]

    def decide(self, search: SurrogateSearch, left: Allowance) -> Decision | None:
        observation = self.observe(left)
        action, suggested = self.choose(observation), self._suggestion(left)
        if action[0] < 0.5 and not observation[0]:
            return None
        samples = max(min(2, suggested.samples), round(suggested.samples * factor(action, 2)))
        return Decision(suggested.width * factor(action, 1) ** WIDTH_POWER, samples)
