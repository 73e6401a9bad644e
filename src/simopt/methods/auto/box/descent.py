"""Descending the best valley, for as long as that promises enough."""

import numpy as np

from simopt.methods.auto.box.proposals import Proposer
from simopt.methods.auto.box.survey import Survey
from simopt.problem import Array

COARSE = 1e-2
"""The descent pauses when it promises less than this share of the best design's lead over a usual one."""
MOMENTUM, FADING = 0.5, 0.3
"""It promises at least this share of its last gain, times the second number for each failure since. The model is
often too sure that a valley has no more to give."""
FINISH, SHORT_FINISH, LONG_FINISH = 0.3, 0.17, 0.6
"""The share of the budget that is kept for the finish: as a rule, after a noiseless descent, and for a good start."""
FINE = 1e-4
"""The finish is over when a step promises less than this share of the gain on the first design."""


class Descent:
    """Steps from the best design. That is known by its row, so a descent resumes whenever a better one turns up."""

    def __init__(self) -> None:
        self.paused: set[int] = set()
        self._finished: set[int] = set()
        self._leader, self._value, self._momentum, self._rows = -1, 0.0, 0.0, np.inf
        """Of the last step: where it began, the value there, its momentum, and the number of rows until then."""

    def step(self, proposer: Proposer) -> Array | None:
        """A step by the model of the whole box, or None if the descent has paused."""
        survey = proposer.survey
        if (leader := survey.leader) in self.paused:
            return None
        model, row = survey.whole, int(survey.whole.ranking[0])
        value = model.objective.value_of(model.objective.fitted[row])
        design, promise = proposer.descend(model, row, survey.region)
        if leader == self._leader:
            self._momentum *= FADING
        else:
            self._momentum = MOMENTUM * (self._value - value) * (leader >= self._rows)
        self._leader, self._value, self._rows = leader, value, len(survey.observations.table)
        if design is not None and max(promise, self._momentum) > COARSE * abs(np.median(_first_values(survey)) - value):
            return design
        if not len(proposer.pending):
            self.paused.add(leader)
        return None

    def reserve(self, survey: Survey) -> float:
        """The share of the budget to keep for ``finish``.

        A start is good if all that has been gained on it is too little for a coarse descent to notice.
        """
        first, best = _first_values(survey), survey.whole.table.values[survey.whole.ranking[0], 0]
        if abs(first[0] - best) < COARSE * (np.median(first) - best):
            return LONG_FINISH
        return SHORT_FINISH if survey.leader in self.paused and not survey.whole.varies.any() else FINISH

    def finish(self, proposer: Proposer) -> Array | None:
        """A step by the local model, or None if nothing is left to gain. Under noise there is always one more."""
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


def _first_values(survey: Survey) -> Array:
    """Those of the start and about the opening, which show what is usual."""
    model = survey.whole
    return model.table.values[np.argsort(model.ids)[: 2 * model.points.shape[1] + 2], 0]
