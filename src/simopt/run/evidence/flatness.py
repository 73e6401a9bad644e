"""Whether the design makes any difference beyond the noise."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from simopt.run.evidence.digest import differ
from simopt.simulation.records import Evaluation

SIGNIFICANCE = 0.01
GROUP = 5
"""Calls of fewer designs are gathered into one analysis."""


class Flatness:
    """An analysis of variance of ranks (Conover and Iman, 1981) for each group of designs.

    Fisher's method joins them. Each is paired by sample where the designs shared random numbers.
    For the quantile ``level`` it compares how often each design exceeds the group's quantile,
    as Mood's median test does.
    """

    def __init__(self, level: float | None) -> None:
        self.level = level
        self._chances: list[float | None] = []
        self._group: list[Evaluation] = []
        self._decided = False

    def add(self, evaluations: Sequence[Evaluation]) -> None:
        if self._decided:
            return
        self._group += [e for e in evaluations if not e.failed and not e.fidelity]
        if len({e.design.tobytes() for e in self._group}) >= GROUP:
            self._chances.append(chance := self._chance_of_no_effect(self._group))
            self._group, self._decided = [], chance is not None and chance < SIGNIFICANCE**6

    @property
    def flat(self) -> bool:
        """Single samples that differ prove nothing either way, and count as not flat."""
        chances = self._chances.copy()
        if len({e.design.tobytes() for e in self._group}) > 1:
            chances.append(self._chance_of_no_effect(self._group))
        known = [chance for chance in chances if chance is not None]
        if not known or 2 * len(known) < len(chances) or min(known) * len(known) < SIGNIFICANCE / 2:
            return False
        return bool(special.chdtrc(2 * len(known), -2 * np.log(known).sum()) > SIGNIFICANCE / 2)

    def _chance_of_no_effect(self, evaluations: Sequence[Evaluation]) -> float | None:
        groups, values = [e.losses for e in evaluations], [e.value for e in evaluations]
        if not differ(min(values), max(values)):
            return 1.0
        pooled, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
        if not (freedom := len(pooled) - len(groups)):
            return None
        paired = len({(e.seed, len(e.losses), e.failures) for e in evaluations}) == 1
        if self.level is not None:
            if sizes.min() * min(self.level, 1 - self.level) < 1:
                return None
            pooled = (pooled > np.quantile(pooled, self.level)).astype(float)
        else:  # ranks keep their power under long tails
            ordered = np.sort(pooled)
            pooled = (np.searchsorted(ordered, pooled) + np.searchsorted(ordered, pooled, "right")) / 2
        means = np.add.reduceat(pooled, np.cumsum(sizes) - sizes) / sizes
        residuals = pooled - np.repeat(means, sizes)
        if paired:
            table = residuals.reshape(len(groups), -1)
            residuals, freedom = table - table.mean(axis=0), freedom - sizes[0] + 1
        between, within = sizes @ (means - pooled.mean()) ** 2 / (len(groups) - 1), np.sum(residuals**2) / freedom
        return float(special.fdtrc(len(groups) - 1, freedom, between / within)) if within else 0.0
