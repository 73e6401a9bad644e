"""One number for each evaluation, with constraints and failures folded in."""

from collections.abc import Sequence

import numpy as np

from simopt.problem import Array
from simopt.simulation.records import Evaluation

MIN_VIOLATING, MAX_VIOLATING = 0.15, 0.35
MAX_RISES = 30


def ran(evaluation: Evaluation) -> bool:
    """Whether any sample was tried. One that a time limit cut off says nothing about its design."""
    return bool(evaluation.failures) or not evaluation.failed


def works(evaluation: Evaluation) -> bool:
    """Whether at least half of the samples succeeded. The rest of a design that mostly fails is no guide."""
    return evaluation.failure_rate <= 0.5


def measured(evaluations: Sequence[Evaluation]) -> tuple[Array, Array]:
    """The values (n,) and the constraints' means (n, constraints) of the designs that work."""
    working = [e for e in evaluations if works(e)]
    return np.array([e.value for e in working]), np.array([e.constraints.mean(axis=0) for e in working])


def failures_last(scores: Array, evaluations: Sequence[Evaluation]) -> Array:
    """Spread the ``scores`` of the designs that work over all ``evaluations``; the others score worse."""
    worst = scores.max()
    full = np.full(len(evaluations), worst + (scores.std() or 0.1 * abs(worst) or 1.0))
    full[[works(e) for e in evaluations]] = scores
    return full


class Penalty:
    """The exact penalty  value + Σ λᵢ max(cᵢ, 0),  where cᵢ is the mean of constraint i at the design.

    λᵢ starts at the ratio of the spreads of the value and of cᵢ over the first call that violates it, so
    units do not matter. A distribution of designs settles where the share λ*/λ of them violates a constraint
    with multiplier λ*. So λᵢ is multiplied by e after a stage in which over 35% did, unless the violation is
    new or falling, and divided by √e if under 15% did: the centre ends just on the feasible side. Stages with
    no violation at all only take back earlier rises.
    """

    def __init__(self, constraints: int) -> None:
        self.weights = np.zeros(constraints)
        self._rises = np.zeros(constraints)
        self._stage: list[Array] = []
        self._violation = np.zeros(constraints)

    def scores(self, evaluations: Sequence[Evaluation]) -> Array:
        """(n,), for a call in which at least one design works."""
        values, constraints = measured(evaluations)
        return failures_last(values + np.maximum(constraints, 0) @ self.weights, evaluations)

    def adapt(self, evaluations: Sequence[Evaluation], stage: int) -> None:
        """Take a call in which at least one design works. A stage is ``stage`` calls long."""
        values, constraints = measured(evaluations)
        for index in np.flatnonzero((self.weights == 0) & (constraints > 0).any(axis=0)):
            column = constraints[:, index]
            spread = column.std() if np.ptp(column) else column[0]
            self.weights[index] = (values.std() if np.ptp(values) else abs(values[0]) or 1.0) / spread
        self._stage.append(np.maximum(constraints, 0))
        if len(self._stage) >= stage:
            excess, self._stage = np.concatenate(self._stage), []
            stuck = (self._violation > 0) & (excess.mean(axis=0) > 0.7 * self._violation)
            share = (excess > 0).mean(axis=0)
            rise = stuck & (share > MAX_VIOLATING) & (self._rises < MAX_RISES)
            change = rise - 0.5 * ((share < MIN_VIOLATING) & ((share > 0) | (self._rises > 0)))
            self.weights *= np.exp(change)
            self._rises += change
            self._violation = excess.mean(axis=0)
