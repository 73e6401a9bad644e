"""A member's best designs by the surrogate alone."""

from dataclasses import dataclass

import numpy as np

from simopt.problem import Array
from simopt.transfer.landscape import Forecast, Landscape
from simopt.transfer.optima import LENGTHS, Scores, axes_around, descend, distinct, ranking

CAUTION = 1.0
"""The ensemble's standard deviations that count against a design. An optimiser seeks out a model's errors."""
TOLERATED_FAILURE = 0.1
"""How much more often than the typical simulated design a recommended one may fail."""
RISE = 0.03
"""The change of the objective over one axis of the region around an optimum, as a share of the opening gap."""
ANOTHER_OPTIMUM = 0.2
"""In search units. Descents that end closer than this have found the same one."""
MANY_PARAMETERS, ELITE, TRUSTED = 20, 40, 0.5
"""With more parameters than this, the training's designs are sparse, and a free descent ends in the surrogate's errors.
It then starts from the mean of the best simulated designs, as the cross-entropy method would, and stays within this
many of their standard deviations."""
FEW_STARTS = 400
"""The simulated designs that a single network screens."""
NEARLY_MET = 0.1
"""In standard deviations of a constraint. Designs on both sides of an active one count among those best."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """``optima`` (n, d) are the best designs of different valleys, the best first.

    ``gap`` is the predicted gain over the start, or if the start is already good, over a typical design. ``axes``
    (d, d) span the region around the best design in which the objective rises by ``RISE`` times that. ``box``
    (2, d) is where the surrogate is trusted.
    """

    optima: Array
    gap: float
    axes: Array
    box: Array


def box_of(landscape: Landscape) -> Array:
    """(2, d): the range that the training's designs cover. Outside it the surrogate has no evidence."""
    return np.array([landscape.anchors.min(axis=0), landscape.anchors.max(axis=0)])


def judged(landscape: Landscape, forecast: Forecast, scores: Array, most_failures: float) -> Array:
    """``scores`` at the forecast's designs as an optimiser needs them, with failure as one more constraint."""
    limits = scores[:, 1:] - landscape.slack[1:]
    return np.column_stack([scores[:, 0], limits, forecast.failure - most_failures])


def failure_limit(landscape: Landscape) -> float:
    typical = np.quantile(
        landscape.forecast(landscape.anchors[:64], rough=True, full=False, limits=False).failure, 0.25
    )
    return float(typical) + TOLERATED_FAILURE


def look_ahead(
    landscape: Landscape,
    rng: np.random.Generator,
    valleys: int = 3,
    member: int | None = None,
    simulated_only: bool = False,
) -> Outlook:
    """By the cautious mean of the ensemble, or by one ``member`` of it, which is Thompson sampling."""
    space, most_failures = landscape.space, failure_limit(landscape)

    def scores_of(rough: bool) -> Scores:
        def scores(designs: Array) -> Array:
            seen = landscape.forecast(designs, rough, full=False)
            doubt = CAUTION * seen.spread * (landscape.slack == 0)
            return judged(landscape, seen, seen.mean + doubt if member is None else seen.draws[member], most_failures)

        return scores

    rough, fine, box = scores_of(True), scores_of(False), box_of(landscape)
    sparse = space.dimension > MANY_PARAMETERS
    starts = landscape.anchors[: None if member is None or sparse else FEW_STARTS]
    starts = np.vstack([np.zeros(space.dimension), starts[space.valid(starts)]])
    screened = rough(starts)
    order = ranking(screened)
    starts, screened = starts[order], screened[order]
    if simulated_only:
        optima = starts[:64]
    elif sparse:
        elite = starts[ranking(screened - NEARLY_MET * screened.std(axis=0))[:ELITE]]
        centre, reach = space.snap(elite.mean(axis=0)), TRUSTED * elite.std(axis=0)
        box = space.clip(np.array([centre - reach, centre + reach]))
        optima = np.array([descend(fine, space, centre, box, rng)])
        optima = optima if (fine(optima)[0, 1:] <= 0).all() else np.vstack([optima, starts[:64]])
    else:
        optima = np.array([descend(fine, space, starts[row], box, rng) for row in distinct(starts, valleys)])
    values = fine(np.vstack([optima, np.zeros(space.dimension)]))
    order = ranking(values[:-1])
    optima = optima[order][distinct(optima[order], valleys, ANOTHER_OPTIMUM)]
    least = values[order[0], 0]
    gap = max(abs(values[-1, 0] - least), abs(float(np.quantile(screened[:, 0], 0.75)) - least) / 4) or 1.0

    def objective(designs: Array) -> Array:
        return landscape.forecast(designs, rough=True, full=False, limits=False).mean[:, 0]

    axes = axes_around(objective, space, optima[0], RISE * gap)
    if sparse and member is None and not simulated_only:  # a fit explores beyond what a run trusts
        axes *= np.minimum(1, max(float(np.linalg.norm(reach)), LENGTHS[0]) / np.linalg.norm(axes, axis=0))
    return Outlook(optima, gap, axes, box)
