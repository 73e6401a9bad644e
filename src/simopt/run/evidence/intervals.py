"""Confidence intervals that suit the data: Gaussian, skewed, counts of rare events, and quantiles."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from simopt.problem import Array
from simopt.run.evidence.digest import differ

AMPLE_EVENTS = 10
"""Fewer rare events than this show neither how often they come nor how large they can be."""
RARE = 0.2
"""Samples that differ from the usual value are events if they are at most this share."""
AMPLE_TAIL = 2.5
"""The least effective number of events, n / skewness², for which a skewed mean's interval is trusted."""
UNDERSTATEMENT = 1.7
"""A sample that lacks the largest values of a long tail shows too little skewness, and too low a mean. This factor
on the skewness was set by simulating lognormal and Pareto samples."""
CLEAR_SKEWNESS = 3.0
"""Standard errors from zero at which a skewness is more than chance."""
FEWEST_FOR_SHAPE = 5
"""Fewer samples say nothing about the distribution's shape."""
FEWEST_FOR_LIMIT = 10
"""A limit that this many samples keep, such as zero, is taken to be one that their mean keeps."""


@dataclass(frozen=True)
class Interval:
    """Two-sided confidence limits. One is infinite where the samples cannot bound that side."""

    low: float
    high: float
    too_few_events: bool = False
    """Whether the value hangs on rare or extreme samples, of which there were too few."""

    @property
    def error(self) -> float:
        """The standard error that a 95% interval of this width would have."""
        return (self.high - self.low) / 4


@dataclass(frozen=True)
class Tails:
    """What other samples, at nearby designs, have shown of the noise.

    Attributes:
        skewness, deviation: Their pooled skewness, if it is more than chance, and their standard deviation.
        falls, rises: The size of the largest rare event below and above the usual value.
        share: One over the number of those samples.
        floor, ceiling: Limits that every sample of the run has kept.
    """

    skewness: float = 0.0
    deviation: float = 0.0
    falls: float = 0.0
    rises: float = 0.0
    share: float = 0.0
    floor: float = -math.inf
    ceiling: float = math.inf


UNKNOWN = Tails()


def interval(samples: Array, level: float | None = None, confidence: float = 0.95, tails: Tails = UNKNOWN) -> Interval:
    """For the mean of ``samples``, or for their quantile ``level``."""
    if len(samples) < 2:
        return Interval(-math.inf, math.inf)
    tail = (1 - confidence) / 2
    if level is not None:
        return _of_quantile(samples, level, tail)
    found = _allow_for_unseen(_of_mean(samples, tail, tails), samples, tail, tails)
    floor, ceiling = tails.floor, tails.ceiling
    if len(samples) >= FEWEST_FOR_LIMIT:
        floor, ceiling = (
            (0.0 if samples.min() >= 0 and samples.any() else floor),
            (0.0 if samples.max() <= 0 and samples.any() else ceiling),
        )
    return Interval(max(found.low, floor), min(found.high, ceiling), found.too_few_events)


def of_estimates(means: Array, errors: Array, confidence: float = 0.95) -> Interval:
    """For the mean of runs that report their own standard errors.

    Those are believed unless the runs scatter more than they allow (Birge, 1932); Student's interval then holds.
    """
    if not differ(means.min(), means.max()):  # one measurement, from a simulator that ignores its seed
        means, errors = means[:1], errors[:1]
    count, tail, mean = len(means), (1 - confidence) / 2, float(means.mean())
    variance = float(np.mean(errors**2))
    half = special.ndtri(1 - tail) * math.sqrt(variance / count)
    if count > 1 and means.var(ddof=1) * (count - 1) > variance * special.chdtri(count - 1, 2 * tail):
        return interval(means, None, confidence)
    return Interval(mean - half, mean + half)


def _of_quantile(samples: Array, level: float, tail: float) -> Interval:
    """From order statistics, which holds for any distribution (Hahn and Meeker, 1991, chapter 5)."""
    count = len(samples)
    ordered = np.r_[-math.inf, np.sort(samples), math.inf]
    below = special.bdtr(np.arange(count + 1), count, level)
    low, high = ordered[np.searchsorted(below, tail, "right")], ordered[np.searchsorted(below, 1 - tail) + 1]
    return Interval(float(low), float(high), not math.isfinite(high - low))


def _of_mean(samples: Array, tail: float, tails: Tails) -> Interval:
    count, least, greatest = len(samples), float(samples.min()), float(samples.max())
    if not differ(least, greatest):
        return Interval(least, greatest)
    at_least, at_greatest = int(np.sum(samples == least)), int(np.sum(samples == greatest))
    events = count - int(np.sum(samples == np.median(samples)))
    sparse = events < AMPLE_EVENTS and events <= RARE * count
    if at_least + at_greatest == count >= FEWEST_FOR_SHAPE:
        low, high = (least + (greatest - least) * chance for chance in _binomial(at_greatest, count, tail))
        return Interval(low, high, sparse)
    mean = float(samples.mean())
    size = max(greatest - mean, mean - least)  # scaled, so that no power overflows
    deviations = (samples - mean) / size
    error = size * float(deviations.std(ddof=1)) / math.sqrt(count)
    student = float(special.stdtrit(count - 1, 1 - tail))
    skewness = float(np.mean(deviations**3) / np.mean(deviations**2) ** 1.5)
    chance = math.sqrt(6 * max(count - 2, 1) / ((count + 1) * (count + 3)))  # a Gaussian sample's skewness
    own = skewness if count >= FEWEST_FOR_SHAPE and abs(skewness) > chance else 0.0
    nearby = float(np.clip(tails.deviation / math.sqrt(count), error, 2 * error))
    down, up = (
        _stretch(UNDERSTATEMENT * max(side * own, side * tails.skewness), count, tail)
        * (nearby if side * tails.skewness > 0 else error)
        for side in (-1, 1)
    )
    clear = abs(skewness) > CLEAR_SKEWNESS * chance
    too_few = sparse or (clear and count < AMPLE_TAIL * skewness**2) or count < tails.skewness**2
    return Interval(mean - down * student, mean + up * student, too_few)


def _binomial(events: int, count: int, tail: float) -> tuple[float, float]:
    """The exact limits of a chance (Clopper and Pearson, 1934)."""
    low = special.betaincinv(events, count - events + 1, tail) if events else 0.0
    high = special.betaincinv(events + 1, count - events, 1 - tail) if events < count else 1.0
    return float(low), float(high)


def _stretch(skewness: float, count: int, tail: float) -> float:
    """How much longer than Student's the side of a long tail must be.

    A mean of n samples is as skewed as a Poisson count of n / skewness² events, whose exact upper limit is a
    quantile of the gamma distribution. This is the idea of the gamma interval (Fay and Feuer, 1997).
    """
    if skewness <= 1e-3:
        return 1.0
    events = max(count / skewness**2, 1.0)
    return float((special.gammaincinv(events + 1, 1 - tail) - events) / math.sqrt(events) / special.ndtri(1 - tail))


def _allow_for_unseen(found: Interval, samples: Array, tail: float, tails: Tails) -> Interval:
    """Widen for rare events that other samples met, that these did not, and that are common enough to matter."""
    centre, chance = float(np.median(samples)), _binomial(0, len(samples), tail)[1]
    falls, rises = (
        size * chance if size > 3 * seen and size * tails.share >= found.error else 0.0
        for size, seen in ((tails.falls, centre - samples.min()), (tails.rises, samples.max() - centre))
    )
    return Interval(found.low - falls, found.high + rises, found.too_few_events or bool(falls or rises))
