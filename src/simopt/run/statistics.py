"""Intervals and tests on simulated samples."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from simopt.problem import Array
from simopt.simulation.records import Evaluation


def interval(losses: Array, level: float | None = None, confidence: float = 0.95) -> tuple[float, float]:
    """A two-sided interval for the mean, by Student's t, or for the quantile ``level``, by order statistics.

    A side is infinite where the samples are too few to bound it.
    """
    count, tail = len(losses), (1 - confidence) / 2
    if count < 2:
        return -math.inf, math.inf
    if losses.min() == losses.max():
        return float(losses[0]), float(losses[0])
    if level is None:
        half = special.stdtrit(count - 1, 1 - tail) * losses.std(ddof=1) / math.sqrt(count)
        return float(losses.mean() - half), float(losses.mean() + half)
    ordered = np.r_[-math.inf, np.sort(losses), math.inf]
    below = special.bdtr(np.arange(count + 1), count, level)
    return float(ordered[np.searchsorted(below, tail, "right")]), float(ordered[np.searchsorted(below, 1 - tail) + 1])


def is_flat(calls: Sequence[Sequence[Evaluation]], significance: float = 1e-3) -> bool:
    """Whether the calls show that the design makes no difference beyond noise.

    Each call gets an analysis of variance, paired by sample where its designs shared random numbers, and
    Fisher's method joins them. Single samples that differ prove nothing either way, and count as not flat.
    """
    chances = []
    for call in calls:
        working = [e for e in call if not e.failed and not e.fidelity]
        if len({e.design.tobytes() for e in working}) > 1:
            chances.append(_chance_of_no_effect(working))
    known = [chance for chance in chances if chance is not None]
    if not known or 2 * len(known) < len(chances):
        return False
    if min(known) * len(known) < significance / 2:
        return False
    return bool(special.chdtrc(2 * len(known), -2 * np.log(known).sum()) > significance / 2)


def _chance_of_no_effect(evaluations: Sequence[Evaluation]) -> float | None:
    groups = [evaluation.losses for evaluation in evaluations]
    pooled, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
    means = np.array([group.mean() for group in groups])
    if np.ptp(means) <= 1e-13 * np.abs(pooled).max():
        return 1.0
    residuals, freedom = pooled - np.repeat(means, sizes), len(pooled) - len(groups)
    if not freedom:
        return None
    if len({(e.seed, len(e.losses), e.failures) for e in evaluations}) == 1:
        table = residuals.reshape(len(groups), -1)
        residuals, freedom = table - table.mean(axis=0), freedom - sizes[0] + 1
    between, within = sizes @ (means - pooled.mean()) ** 2 / (len(groups) - 1), np.sum(residuals**2) / freedom
    return float(special.fdtrc(len(groups) - 1, freedom, between / within)) if within else 0.0
