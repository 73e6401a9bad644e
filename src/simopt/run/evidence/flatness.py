"""Whether the design makes any difference beyond the noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from simopt.problem import Array
from simopt.run.evidence.digest import differ
from simopt.simulation.records import Evaluation

SIGNIFICANCE = 0.01
GROUP = 5
"""Calls of fewer designs are gathered into one analysis."""


class Flatness:
    """Tests each group of designs by an analysis of variance of ranks (Conover and Iman, 1981).

    A design may move the samples, or spread them (Brown and Forsythe, 1974), and either shows that it matters. The
    tests are paired by sample where the designs shared random numbers, and Fisher's method joins the groups.
    """

    def __init__(self) -> None:
        self._chances: list[float | None] = []
        self._group: list[Evaluation] = []
        self._decided = False

    def add(self, evaluations: Sequence[Evaluation]) -> None:
        if self._decided:
            return
        self._group += [e for e in evaluations if not e.failed and not e.fidelity]
        if len({e.design.tobytes() for e in self._group}) >= GROUP:
            self._chances.append(chance := _chance_of_no_effect(self._group))
            self._group, self._decided = [], chance is not None and chance < SIGNIFICANCE**6

    @property
    def flat(self) -> bool:
        """Single samples that differ prove nothing either way, and count as not flat."""
        chances = self._chances.copy()
        if len({e.design.tobytes() for e in self._group}) > 1:
            chances.append(_chance_of_no_effect(self._group))
        known = [chance for chance in chances if chance is not None]
        if not known or 2 * len(known) < len(chances) or min(known) * len(known) < SIGNIFICANCE / 2:
            return False
        return bool(special.chdtrc(2 * len(known), -2 * np.log(known).sum()) > SIGNIFICANCE / 2)


def _chance_of_no_effect(evaluations: Sequence[Evaluation]) -> float | None:
    groups, values = [e.losses for e in evaluations], [e.value for e in evaluations]
    if not differ(min(values), max(values)):
        return 1.0
    sizes = np.array([len(group) for group in groups])
    if sizes.max() == 1:
        return None
    paired = len({(e.seed, len(e.losses), e.failures) for e in evaluations}) == 1
    pooled = np.concatenate(groups)
    return min(1.0, 2 * min(_by_ranks(each, sizes, paired) for each in (pooled, np.abs(pooled - np.median(pooled)))))


def _by_ranks(pooled: Array, sizes: NDArray[np.int64], paired: bool) -> float:
    """The F-test of consecutive groups of these ``sizes``."""
    ordered, freedom = np.sort(pooled), len(pooled) - len(sizes)
    ranks = (np.searchsorted(ordered, pooled) + np.searchsorted(ordered, pooled, "right")) / 2
    means = np.add.reduceat(ranks, np.cumsum(sizes) - sizes) / sizes
    residuals = ranks - np.repeat(means, sizes)
    if paired:
        table = residuals.reshape(len(sizes), -1)
        residuals, freedom = table - table.mean(axis=0), freedom - sizes[0] + 1
    between, within = sizes @ (means - ranks.mean()) ** 2 / (len(sizes) - 1), np.sum(residuals**2) / freedom
    return float(special.fdtrc(len(sizes) - 1, freedom, between / within)) if within else float(not between)
