"""Whether one design is better than another, allowing for the noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from simopt.problem import Array, Objective
from simopt.run.evidence.digest import differ
from simopt.run.evidence.feasibility import Feasibility
from simopt.run.evidence.noise import Noise
from simopt.simulation.records import Evaluation

AMPLE_FREEDOM = 4
"""With fewer degrees of freedom than this, a variance borrows from the rest of the run. Tests never assume
fewer: Student's tails would then be so long that a small budget could not act on any difference."""
SAFE_ERRORS = 3.0
"""Standard errors by which a design must keep inside a noisy constraint to be safely feasible."""
AMPLE_SAMPLES = 30
"""Fewer may all miss the cases in which a constraint has anything to show."""


def pool(parts: Sequence[Evaluation], objective: Objective) -> Evaluation:
    """Evaluations of one design as one."""
    working = [part for part in parts if not part.failed] or parts[:1]
    rows: dict[str, Any] = {}
    for name in ("x", "y", "losses", "constraints", "errors", "loss_errors", "constraint_errors"):
        columns = [getattr(part, name) for part in working]
        rows[name] = None if any(column is None for column in columns) else np.concatenate(columns)
    return replace(parts[0], **rows, value=objective.value(rows["losses"]), failures=sum(e.failures for e in parts))


@dataclass(frozen=True)
class Referee:
    """Compares evaluations that were made on the same random numbers, by one-sided paired t-tests."""

    objective: Objective
    noise: Noise
    feasibility: Feasibility

    def beats(self, challenger: Evaluation, holder: Evaluation, confidence: float, doubt: float | None = None) -> bool:
        """A design that mostly works beats one that mostly fails. Then feasibility counts, and then the objective.

        The holder counts as infeasible at the confidence ``doubt``, which by default is the same.
        """
        if challenger.failed or holder.failed:
            return not challenger.failed and holder.failures > 0
        if abs(gap := holder.failure_rate - challenger.failure_rate) > 0.5:
            return gap > 0
        if self.chance_infeasible(holder) > (doubt or confidence):
            return self.chance_infeasible(challenger) < 0.5 or self._violation(challenger) < self._violation(holder) / 2
        return self._is_safe(challenger, holder) and self.chance_lower(challenger, holder) > confidence

    def _is_safe(self, challenger: Evaluation, holder: Evaluation) -> bool:
        """Whether the challenger is further inside each constraint than the holder, or is shown to meet it.

        A better objective often comes from breaking a constraint a little, in a way that a few samples miss.
        """
        count, nearby = len(challenger.losses), self.noise.variances(challenger.design)[0][1:]
        if self.chance_infeasible(challenger) > 0.5:
            return False
        for index in np.flatnonzero(~self.feasibility.equalities) if self.noise.seen else ():
            ours, theirs = challenger.constraints[:, index], holder.constraints[:, index]
            if ours.mean() < theirs.mean():
                continue
            if not np.ptp(np.r_[ours, theirs]):  # such as a flood that neither has met
                if count < AMPLE_SAMPLES and index in self.noise.varying_constraints:
                    return False
            elif ours.mean() + SAFE_ERRORS * math.sqrt(max(ours.var(), nearby[index]) / count) > 0:
                return False
        return True

    def _violation(self, evaluation: Evaluation) -> float:
        return self.feasibility.violation(evaluation.constraints.mean(axis=0))

    def chance_infeasible(self, evaluation: Evaluation) -> float:
        """The confidence that the most doubtful constraint is broken. A noisy equality is never held against it."""
        chances = [0.0]
        for index, column in enumerate(evaluation.constraints.T):
            excess = column - self.feasibility.tolerances[index]
            if self.feasibility.equalities[index] and np.ptp(column):
                excess = excess - 3 * column.std(ddof=1) / math.sqrt(len(column))
            if not excess.any():  # a constraint that is exactly zero when it is met
                continue
            chances.append(self._chance_positive(excess, evaluation.design, index + 1, 1))
        return max(chances)

    def chance_lower(self, first: Evaluation, second: Evaluation) -> float:
        """The confidence that the objective is lower at ``first``."""
        one, other, level = first.losses, second.losses, self.objective.level
        if not differ(first.value, second.value):
            return 0.5
        if level is not None and min(len(one), len(other)) * min(level, 1 - level) >= 1:
            # Below a threshold between two quantiles, the lower design has more of its samples.
            threshold = (first.value + second.value) / 2
            one, other = (one > threshold).astype(float), (other > threshold).astype(float)
            return self._chance_of_difference(one, other, first, second, None)
        return self._chance_of_difference(one, other, first, second, 0)

    def _chance_of_difference(
        self, one: Array, other: Array, first: Evaluation, second: Evaluation, column: int | None
    ) -> float:
        if (len(one), first.failures) != (len(other), second.failures):
            count = min(len(one), len(other))  # no longer paired, but the differences have the right mean and variance
            one, other = (side[:count] - side[:count].mean() + side.mean() for side in (one, other))
        unseen = column is not None and self.noise.seen and not (np.ptp(one) or np.ptp(other))
        return self._chance_positive(other - one, second.design, column, 2, unseen)

    def _chance_positive(
        self, samples: Array, design: Array, column: int | None, sources: int, unseen: bool = False
    ) -> float:
        """That the samples' mean is above zero. Each holds the noise of ``sources`` samples of ``column``.

        ``unseen`` says that the simulator has noise, and that these samples happened to show none.
        """
        size = float(np.abs(samples).max()) or 1.0
        mean, freedom = float(samples.mean()) / size, len(samples) - 1
        squares = float((samples / size).var() * len(samples))
        if column is not None and self.noise.seen and (freedom < AMPLE_FREEDOM or unseen):
            variances, known = self.noise.variances(design)
            borrowed, variance = min(known, 5 * AMPLE_FREEDOM), sources * variances[column] / size / size
            if not freedom + borrowed:
                return 0.5
            if unseen or not freedom:
                squares, freedom = borrowed * variance, borrowed or freedom
            else:
                squares, freedom = squares + min(borrowed, 2) * variance, freedom + min(borrowed, 2)
        if not squares > 0:
            return float(mean > 0)
        return float(special.stdtr(max(freedom, AMPLE_FREEDOM), mean / math.sqrt(squares / freedom / len(samples))))
