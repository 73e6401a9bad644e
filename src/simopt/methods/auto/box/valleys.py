"""Telling the valleys apart, and deciding which of them deserves the next design."""

import numpy as np

from simopt.methods.auto.box.model import Model
from simopt.methods.auto.box.proposals import Proposer
from simopt.methods.auto.box.screening import squared_distances
from simopt.problem import Array

PROMISING = 0.4
"""The share of the designs, best first, from which a descent may begin."""
APART = 0.02
"""The squared distance, in the kernel's lengths, below which a design is only a step of a better one's descent."""
BETTER_NEIGHBOURS = 2
STOPS = np.array([0.25, 0.5, 0.75])
"""Where a hill is looked for on the way to a better design."""
COARSE, BEHIND = 1e-2, 1e-2
"""A descent pauses when it promises less than these shares of the best design's lead over a usual one and over the
valley's own."""
MOMENTUM, FADING = 0.5, 0.3
"""A descent promises at least this share of its last gain, times the second number for each failure since. The model
is often too sure that a valley has no more to give."""
FINE = 1e-4
"""The finish is over when a step promises less than this share of the gain on the first design."""


class Race:
    """The descents. A valley is known by the row of its best design, so one that gains is looked at afresh."""

    def __init__(self) -> None:
        self.paused: set[int] = set()
        self._finished: set[int] = set()
        self._leader, self._value, self._momentum, self._rows = -1, 0.0, 0.0, np.inf
        """Of the last step: where it began, what it promised from the step before, and the rows until then."""

    def step(self, proposer: Proposer, places: slice) -> Array | None:
        """A step in the best valley that still promises enough, among those in these ``places`` of the ranking."""
        survey = proposer.survey
        model, rows = survey.whole, leaders(survey.whole)
        values = [model.objective.value_of(model.objective.fitted[row]) for row in rows]
        opening = np.argsort(model.ids)[: 2 * model.points.shape[1] + 2]
        lead = abs(np.median(model.table.values[opening, 0]) - values[0])
        for row, value in zip(rows[places], values[places], strict=True):
            if (leader := int(model.ids[row])) in self.paused:
                continue
            design, promise = proposer.descend(model, row, survey.region(row))
            if leader == self._leader:
                self._momentum *= FADING
            else:
                self._momentum = MOMENTUM * (self._value - value) * (leader >= self._rows)
            self._leader, self._value, self._rows = leader, value, len(survey.observations.table)
            if design is not None and max(promise, self._momentum) > COARSE * lead + BEHIND * (value - values[0]):
                return design
            if not len(proposer.pending):
                self.paused.add(leader)
        return None

    def finish(self, proposer: Proposer) -> Array | None:
        """A step in the best valley by its local model. Under noise there is always one more."""
        model, row, region = proposer.survey.near
        if (leader := int(model.ids[row])) in self._finished:
            return None
        design, promise = proposer.descend(model, row, region)
        table = proposer.survey.observations.table
        if model.varies.any() or promise > FINE * abs(table.values[table.working, 0][0] - model.table.values[row, 0]):
            return design
        if not len(proposer.pending):
            self._finished.add(leader)
        return None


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
