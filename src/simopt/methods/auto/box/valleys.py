"""Telling the valleys apart."""

import numpy as np

from simopt.methods.auto.box.model import Model
from simopt.methods.auto.box.screening import squared_distances

PROMISING = 0.4
"""The share of the designs, best first, from which a descent may begin."""
APART = 0.02
"""The squared distance, in the kernel's lengths, below which a design is only a step of a better one's descent."""
BETTER_NEIGHBOURS = 2
STOPS = np.array([0.25, 0.5, 0.75])
"""Where a hill is looked for on the way to a better design."""


def leaders(model: Model) -> list[int]:
    """The best row of each promising valley, best first.

    A design leads a valley if the posterior mean rises on the way to each of its nearest better designs: the
    hill-valley test (Ursem 1999) on the graph of nearest-better clustering (Preuss 2010), at no simulation.
    """
    order, categorical = model.ranking, model.frame.categorical
    order = order[(model.violations[order] == 0) & (model.merits[order] < model.merits.max())]
    if len(order) < 2:
        return [int(model.ranking[0])]
    points = model.points[order]
    scaled = np.where(categorical, points, points / model.objective.kernel.lengths)
    distances = squared_distances(scaled, scaled, categorical)
    distances[np.triu_indices(len(order))] = np.inf
    apart = np.flatnonzero(distances.min(axis=1) > APART)
    tested = apart[1 : 1 + max(1, int(PROMISING * len(apart)))]
    better = np.argsort(distances[tested], axis=1, kind="stable")[:, :BETTER_NEIGHBOURS]
    ends, starts = points[np.where(better < tested[:, None], better, 0)], points[tested, None]
    ways = np.where(categorical, ends, starts + STOPS[:, None, None, None] * (ends - starts))
    heights = model.objective.mean(ways.reshape(-1, len(categorical))).reshape(ways.shape[:-1])
    hills = heights.max(axis=0).min(axis=1) > model.objective.fitted[order[tested]]
    return [int(row) for row in (order[0], *order[tested[hills]])]
