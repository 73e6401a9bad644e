"""From the samples of one call to each design's value, with the covariance of the values' errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from simopt.methods.auto.inputs import InputPool
from simopt.problem import Array
from simopt.simulation.records import Evaluation

Mask = NDArray[np.bool_]
PRIOR_SAMPLES = 10
"""A design's variance is drawn toward its call's as if that rested on this many samples."""
DOUBT = 2.5
"""Over √samples: about twice the sampling error in the logarithm of a design's spread."""
LOG_SPREADS = (-1.0, 7.0)
"""Limits on that logarithm against the call's. A cost that saturates has spreads that are zero in all but name."""
WILD = 25.0
"""A sample is wild if it lies this many times the width of the middle 60% from the median: 42 normal deviations."""
ENOUGH_SAMPLES = 5
"""Fewer samples do not show a design's spread: none of them is called wild, and stated errors count."""


@dataclass(frozen=True)
class Estimates:
    """One quantity at the working designs of a call."""

    values: Array
    errors: Array
    """Their covariance; zero where single samples say nothing about it."""
    contrast: float
    """The variance of one sample at the better designs, less what they have in common."""
    variance: float
    """The whole variance of one sample."""


def estimate(
    evaluations: Sequence[Evaluation], column: int | None, level: float | None, pool: InputPool | None
) -> Estimates:
    """The mean of constraint ``column``, or of the loss, or the loss's quantile ``level``.

    Designs that shared their random numbers have correlated errors. Measuring that covariance lets the model
    use differences that are far more precise than the values (Chen, Ankenman and Nelson 2012), and costs nothing
    if the simulator ignores its seed. Errors that the simulator states count where few samples show less.
    """
    samples = [e.losses if column is None else e.constraints[:, column] for e in evaluations]
    if level is not None:
        samples = [_influence(losses, level) for losses in samples]
    counts, inputs = np.array([len(group) for group in samples]), evaluations[0].x
    if any(e.failures for e in evaluations) or np.ptp(counts):
        found = _independent(samples, counts)
    else:
        same = pool is not None and all(np.array_equal(e.x, inputs) for e in evaluations)
        found = _paired(np.array(samples), inputs, pool if same else None)
    stated = np.array([_stated_variance(e, column) for e in evaluations]) * (counts < ENOUGH_SAMPLES)
    if not (missing := np.maximum(stated - np.diag(found.errors), 0)).any():
        return found
    more = float(np.median(missing * counts))
    return Estimates(found.values, found.errors + np.diag(missing), found.contrast + more, found.variance + more)


def _stated_variance(evaluation: Evaluation, column: int | None) -> float:
    """Of the mean, where the simulator returned an ``Estimate``."""
    if evaluation.loss_errors is None or evaluation.constraint_errors is None:
        return 0.0
    errors = evaluation.loss_errors if column is None else evaluation.constraint_errors[:, column]
    return float(np.nansum(errors**2)) / len(errors) ** 2


def _independent(samples: list[Array], counts: Array) -> Estimates:
    sizes, variance = np.ones(len(samples)), 0.0
    if (several := counts > 1).any():
        groups = [group for group in samples if len(group) > 1]
        sizes[several] = _relative_spreads(np.array([_bulk(group) for group in groups]), counts[several])
        variance = float(np.mean([group.var(ddof=1) for group in groups] / sizes[several] ** 2))
    errors = np.diag(variance * sizes**2 / counts)
    return Estimates(np.array([group.mean() for group in samples]), errors, variance, variance)


def _paired(table: Array, inputs: Array, pool: InputPool | None) -> Estimates:
    """From (designs, samples) on the same random numbers."""
    designs, count = table.shape
    if count == 1:
        return Estimates(table[:, 0], np.zeros((designs, designs)), 0.0, 0.0)
    values, sizes = table.mean(axis=1), _relative_spreads(_bulk(table), np.array(count))
    residuals, freedom = (table - values[:, None]) / sizes[:, None], count - 1
    residuals[np.ptp(table, axis=1) == 0] = 0
    variance = float(np.sum(residuals**2) / freedom / designs)
    if pool is not None:
        corrections, residuals, freedom = pool.cancel(inputs, np.zeros(designs), residuals)
        values = values + sizes * corrections
    errors = _shrunk(residuals, freedom) * sizes * sizes[:, None]
    good = np.argsort(values)[: max(2, designs // 2)]
    block = errors[np.ix_(good, good)]
    contrast = (np.trace(block) - block.sum() / len(good)) / (len(good) - 1) if designs > 1 else errors[0, 0]
    return Estimates(values, errors / count, max(float(contrast), 0.0), variance)


def _bulk(samples: Array) -> Array:
    """The spread along the last axis, without the fifth of the samples that lie furthest from the median."""
    count = samples.shape[-1]
    deviations = np.sort(np.abs(samples - np.sort(samples)[..., [count // 2]]))
    return deviations[..., : count - count // ENOUGH_SAMPLES].mean(axis=-1)


def _relative_spreads(bulks: Array, counts: Array) -> Array:
    """Each design's spread over its call's median, drawn toward 1 by what chance would explain.

    Designs are pooled in these units, so that one beside a pole does not lend its noise to the others, while one
    that saw a rare event does.
    """
    if not (usual := np.median(bulks)) > 0:
        return np.ones(len(bulks))
    logs = np.log(np.where(bulks > 0, bulks, usual) / usual)
    logs = np.sign(logs) * np.maximum(np.abs(logs) - DOUBT / np.sqrt(counts), 0)
    return np.exp(np.clip(logs, np.where(counts < ENOUGH_SAMPLES, 0, LOG_SPREADS[0]), LOG_SPREADS[1]))


def _shrunk(residuals: Array, freedom: int) -> Array:
    """Their covariance, drawn toward equal variances and equal correlations, since few samples give false zeros.

    The target is the constant-correlation one of Ledoit and Wolf (2004).
    """
    measured, designs = residuals @ residuals.T / freedom, len(residuals)
    variances = np.diag(measured)
    if designs == 1 or not variances.any():
        return measured
    spreads = np.sqrt(variances + (variances.mean() - variances) / (1 + _effective(residuals) / PRIOR_SAMPLES))
    greatest = np.sqrt(variances).sum() ** 2 - variances.sum()
    correlation = float(np.clip((measured.sum() - variances.sum()) / greatest, 0, 1)) if greatest > 0 else 0.0
    target = np.outer(spreads, spreads) * (correlation + (1 - correlation) * np.eye(designs))
    share = 2 * designs / (2 * designs + freedom)
    return (1 - share) * measured + share * target


def _effective(residuals: Array) -> float:
    """How many samples per design carry the variance: few, if the tails are heavy or the events rare."""
    squares = (residuals / np.abs(residuals).max()) ** 2
    return float(np.median(squares.sum(axis=1) ** 2 / (np.sum(squares**2, axis=1) + 1e-300)))


def _influence(losses: Array, level: float) -> Array:
    """Numbers whose mean is the quantile and whose spread is its sampling error: its influence function."""
    band = min(level, 1 - level, len(losses) ** (-1 / 3))
    low, quantile, high = np.quantile(losses, [level - band, level, level + band])
    above = (losses > quantile).astype(float)
    return quantile + (above - above.mean()) * (high - low) / (2 * band)


def trimmed(evaluations: Sequence[Evaluation], sides: Mask) -> tuple[list[Evaluation], Array, Array]:
    """The evaluations with their wild losses replaced by their median, on the ``sides`` (below, above) that are set.

    Also gives, for each evaluation and side, how many were wild and by how much they would change the mean.
    """
    tame, wild, removed = list(evaluations), np.zeros((len(evaluations), 2)), np.zeros((len(evaluations), 2))
    middles = {}
    for row, evaluation in enumerate(evaluations):
        if sides.any() and (count := len(evaluation.losses)) >= ENOUGH_SAMPLES:
            middles[row] = np.sort(evaluation.losses)[[count // 5, count // 2, -1 - count // 5]]
    usual = np.median([high - low for low, _, high in middles.values()]) if middles else 0.0
    for row, (low, median, high) in middles.items() if usual > 0 else ():
        deviations = evaluations[row].losses - median
        beyond = (np.outer([-1, 1], deviations) > WILD * max(high - low, usual)) & sides[:, None]
        if beyond.any():
            wild[row], removed[row] = beyond.sum(axis=1), beyond @ deviations / len(deviations)
            tame[row] = replace(tame[row], losses=np.where(beyond.any(axis=0), median, tame[row].losses))
    return tame, wild, removed
