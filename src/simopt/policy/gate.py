"""The learned gate of "Simulating, fast and slow": what it observes, and what its actions mean."""

import math
from collections.abc import Callable

import numpy as np

from simopt.methods.surrogate.local_model import LocalModel
from simopt.methods.surrogate.search import Decision, SurrogateSearch
from simopt.policy.episode import Rules
from simopt.problem import Allowance, Array

Choose = Callable[[Array], Array]
"""From an observation to an action."""

EXTRA_OBSERVATIONS = 4
MAX_LOG_FACTOR = 2.5
LEANING = (0.0, 6.0, -3.0)
"""An untrained actor's odds of calling grow as (t / l)⁶. With even odds at every step instead, calls come in
useless clusters, episodes run out of steps, and the penalty's noise hides everything there is to learn."""


def observe(search: SurrogateSearch, model: LocalModel, rules: Rules) -> Array:
    """(no surrogate yet, t, l, σ, ψ), each scaled to vary by about 1: t, l and σ by their logarithms."""
    sigma = model.predict(search.design).uncertainty if model.fitted else 1.0
    steps = math.log((min(search.steps, rules.steps) + 2) / 30)
    calls = 2 * math.log(max(1, min(search.calls, rules.calls)) / 2)
    doubt = math.log(min(max(sigma, 1e-3), 1e1) / 0.06) if math.isfinite(sigma) else 5.0
    return np.r_[not model.fitted, steps, calls, doubt, 2 * np.arcsinh(search.design / 2)]


class LearnedGate:
    """Asks ``choose`` before every step. With ``patience``, that many steps without a call force one."""

    def __init__(self, choose: Choose, model: LocalModel, rules: Rules, patience: int | None = None) -> None:
        self.choose, self.model, self.rules, self.patience = choose, model, rules, patience

    def decide(self, search: SurrogateSearch, left: Allowance) -> Decision | None:
        action = self.choose(observe(search, self.model, self.rules))
        overdue = self.patience is not None and search.steps_since_call > self.patience
        if action[0] < 0.5 and self.model.fitted and not overdue:
            return None
        return Decision(search.problem.settings.epsilon * factor(action, 1), left.per_design)


def factor(action: Array, index: int) -> float:
    """The factor at ``index`` of an action; 1 for a size that the policy does not control."""
    return math.exp(min(max(action[index], -MAX_LOG_FACTOR), MAX_LOG_FACTOR)) if index < len(action) else 1.0
