"""From the samples of one call to each design's value, with the covariance of the values' errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.inputs import InputPool
from simopt.problem import Array
from simopt.simulation.records import Evaluation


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
    use differences that are far more precise than the values, and costs nothing if the simulator ignores
    its seed.
    """
    samples = [e.losses if column is None else e.constraints[:, column] for e in evaluations]
    if level is not None:
        samples = [_influence(losses, level) for losses in samples]
    counts = np.array([len(group) for group in samples])
    if any(e.failures for e in evaluations) or np.ptp(counts):
        spreads = [group.var(ddof=1) for group in samples if len(group) > 1]
        variance = float(np.mean(spreads)) if spreads else 0.0
        return Estimates(np.array([group.mean() for group in samples]), np.diag(variance / counts), variance, variance)
    table, count, designs = np.array(samples), counts[0], len(samples)
    if count == 1:
        return Estimates(table[:, 0], np.zeros((designs, designs)), 0.0, 0.0)
    values = table.mean(axis=1)
    residuals, freedom = table - values[:, None], count - 1
    residuals[np.ptp(table, axis=1) == 0] = 0
    variance = float(np.sum(residuals**2) / freedom / designs)
    if pool is not None:
        values, residuals, freedom = pool.cancel(evaluations[0].x, values, residuals)
    measured = residuals @ residuals.T / freedom
    own = np.trace(measured) / designs
    if not own > 0 or designs == 1:
        return Estimates(values, measured / count, float(own), variance)
    # Few samples give false zeros, so the covariance is drawn towards equal variances and equal correlations.
    plain = 2 * designs / (2 * designs + freedom)
    spreads = np.sqrt(np.diag(measured) + (own - np.diag(measured)) * 10 / (10 + _effective(residuals)))
    correlation = (measured.sum() - designs * own) / (np.sqrt(np.diag(measured)).sum() ** 2 - designs * own + 1e-300)
    correlation = float(np.clip(correlation, 0, 1))
    equal = np.outer(spreads, spreads) * (correlation + (1 - correlation) * np.eye(designs))
    errors = (1 - plain) * measured + plain * equal
    good = np.argsort(values)[: max(2, designs // 2)]
    block = errors[np.ix_(good, good)]
    contrast = (np.trace(block) - block.sum() / len(good)) / (len(good) - 1)
    return Estimates(values, errors / count, max(float(contrast), 0.0), variance)


def softened(values: Array) -> tuple[Array, Array]:
    """The values with any that are absurdly high brought down, and the factor on each one's error.

    Old codes return 1e30 for a design that they dislike. That says it is worse, and must not set the scale.
    """
    least = values.min()
    above = np.sort(values[values > least]) - least
    leaps = np.flatnonzero(above[1:] / 300 > above[:-1])
    leaps = leaps[leaps >= len(above) // 4]
    high = values - least > (above[leaps[0]] if len(leaps) else np.inf)
    ordinary = values[~high].max()
    return np.where(high, ordinary + (ordinary - least), values), (~high).astype(float)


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
