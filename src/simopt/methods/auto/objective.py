"""The process of the objective: its warp, its outliers, and errors that can be trusted."""

from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.archive import Archive, Rows
from simopt.methods.auto.ellipsoid import Ellipsoid
from simopt.methods.auto.kernel import Surface
from simopt.methods.auto.noise import pooled
from simopt.methods.auto.outliers import depends_on_design, outliers
from simopt.methods.auto.process import COLD_STEPS, PRIORS, SAMPLING_ERRORS, Data, Process, near_rows, spread_of
from simopt.methods.auto.warp import Warp, likeliest, stabilising
from simopt.problem import Array

LEAST_TO_WARP = 8
"""Designs."""
FEW_ROWS = 60
"""With fewer designs a call changes the weights much and a fit costs little, so it takes two Newton steps."""
LUCK = 4.0
"""Standard deviations by which noise may have moved a value."""
VALUE_RANGE = 1e7
"""In spreads from the median. Further values are brought in, so that the others keep their digits."""
QUIET_PRIORS = PRIORS | {"linear": (0.0, 1.0), "quadratic": (-1.0, 1.5)}
NOISY_PRIORS = PRIORS | {"linear": (0.0, 0.5), "quadratic": (-1.0, 0.7)}
"""The region is centred on the model's own minimum and shaped by its curvature. Free weights would take
that as evidence that there is no slope and no other curvature, and the search would stall, most of all under noise."""
TREND_PRIORS = {
    name: (mean if name in ("trend", "length", *SAMPLING_ERRORS) else mean - 5, spread)
    for name, (mean, spread) in PRIORS.items()
}
"""Beside a cheaper model, the function's own parts are expected to be about a tenth of their usual size."""
SPIKE = 6.0
"""A sample this many standard deviations from its design's mean shows that there are rare events."""


@dataclass(frozen=True)
class Fit:
    """``process`` is of the values under ``warp``. ``misses`` are by how much outliers missed it, and else zero."""

    region: Ellipsoid
    process: Process
    warp: Warp
    misses: Array

    def value(self, designs: Array) -> Array:
        """In the objective's own units."""
        return self.warp.inverse(self.process.predict(self.region.to_points(designs))[0])


def fit_objective(
    archive: Archive, rows: Rows, region: Ellipsoid, before: Fit | None, trend: Surface | None, warps: bool
) -> Fit:
    """Starting from the fit ``before``. ``trend`` is a cheaper simulator's process in the same region."""
    points, raw, counts = region.to_points(archive["design"][rows]), archive["value"][rows, 0], archive["count"][rows]
    errors, near = archive.errors(rows, 0), near_rows(points)
    rare, whole = _has_rare_events(archive, rows), ~archive["trimmed"][rows].any(axis=1)
    spreads = np.diag(errors) * counts if rare else archive["variance"][rows, 0] * whole
    linked = (
        stabilising(_low(raw), raw, np.sqrt(spreads)) if warps and archive.problem.objective.level is None else None
    )
    warp = linked or Warp(_low(raw), 0.0 if before is None else before.warp.bend)
    expected = raw if linked or before is None else _expected(archive, rows, before, np.diag(errors))
    values, (heights, slopes) = warp(raw)[0], warp(expected)
    if rare:
        errors = pooled(errors, counts, archive["block"][rows], near_rows(points, len(rows)), slopes)
    scale = spread_of(_within_seeds(values[near], archive["seed"][rows][near] * archive.noisy), values)
    bounds = np.median(values) + np.array([-1, 1]) * VALUE_RANGE * (scale + np.sqrt(np.median(np.diag(errors))))
    values, heights = np.clip(values, *bounds), np.clip(heights, *bounds)
    data = Data(
        points,
        values,
        errors,
        archive.together(rows) * (not archive.quiet),
        None if archive.quiet else counts,
        np.maximum(heights - _low(heights), 0),
        archive["controls"][rows],
        region.frame,
        trend,
    )
    priors = TREND_PRIORS if trend is not None else NOISY_PRIORS if archive.noisy else QUIET_PRIORS
    process = Process(data, scale, None if before is None else before.process.weights_at(scale), 0, priors)
    stretch = slopes if warp.bend else None
    if warp.bend:
        process.condition(values, 0.0, stretch)
    if (misses := outliers(process, archive.trims | (not archive.noisy))).any():
        process.condition(values - misses, misses**2, stretch)
    cold = (
        before is None
        or set(process.weights) - set(before.process.weights)
        or (archive.noisy and len(rows) < FEW_ROWS / 3)
    )
    process.improve(COLD_STEPS if cold else 1 + (len(rows) < FEW_ROWS))
    if warps and not linked and len(rows) >= LEAST_TO_WARP and np.ptp(raw):
        raw, expected = np.clip([raw, expected], *warp.inverse(bounds))
        warp = likeliest(process, raw, expected, misses == 0, warp)
    return Fit(region, process, warp, misses)


def review_outliers(archive: Archive, rows: Rows, misses: Array, first_new: int) -> None:
    """Count outliers among the wild samples, and stop leaving those out if they turn out to follow the design."""
    if archive.noisy:
        archive.mark(rows, misses)
        for side in np.flatnonzero(archive.trims & archive["wild"][first_new:].any(axis=0)).tolist():
            if depends_on_design(archive["design"], archive["wild"][:, side], archive["count"]):
                archive.restore(side)


def _low(values: Array) -> float:
    """One of the least, since the very least may be wild."""
    return float(np.sort(values)[min(len(values) // 20 + 1, len(values) - 1)])


def _expected(archive: Archive, rows: Rows, before: Fit, variances: Array) -> Array:
    """The values, or as far as noise could have moved them, what the fit ``before`` predicts.

    Errors that grow with a value must follow this, since otherwise lucky values would count for more.
    """
    seen, counts, unseen = archive["value"][rows, 0], archive["count"][rows], before.process.variance
    if not archive.noisy:
        return seen
    swing = LUCK * np.sqrt(variances + unseen("noise") / counts + unseen("offset", "nugget", "inputs") * (counts == 1))
    return np.clip(before.value(archive["design"][rows]), seen - swing if archive.trims[1] else -np.inf, seen + swing)


def _has_rare_events(archive: Archive, rows: Rows) -> bool:
    if archive.problem.objective.level is not None:
        return False
    values, low, high = (archive[column][rows, 0] for column in ("value", "low", "high"))
    spiked = np.maximum(high - values, values - low) ** 2 > SPIKE**2 * archive["variance"][rows, 0]
    counted = (high > low) & (archive["count"][rows] > SPIKE**2) & ~archive["trimmed"][rows].any(axis=1)
    return bool((spiked & counted).any() or not archive.trims.all())


def _within_seeds(values: Array, seeds: Array) -> Array:
    """Each value less the median of those with its seed, where at least three share one; else the values."""
    groups = [values[seeds == seed] for seed in np.unique(seeds)]
    centred = [group - np.median(group) for group in groups if len(group) > 2]
    return np.concatenate(centred) if centred else values
