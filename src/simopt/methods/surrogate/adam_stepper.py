"""The papers' stepper: Adam on the ensemble's mean gradient."""

import math

import numpy as np

from simopt.methods.adam import Adam
from simopt.methods.surrogate.box import Box
from simopt.methods.surrogate.local_model import LocalModel
from simopt.problem import Array


class AdamStepper:
    """One Adam step at a time, its state kept across calls.

    Adam at a fixed rate never settles, and it may leave the data. So the recommendation is not the last
    design but the best that the surrogate has predicted inside a box that it was fitted on.

    Far from its data a surrogate's gradient can be a thousand times too long. Adam remembers a gradient's square
    for about a thousand steps, so one such step would freeze the search. Outside the box the gradient is therefore
    clipped by its norm (Pascanu et al., 2013), to the longest that the surrogate gave inside.
    """

    def __init__(self, model: LocalModel, box: Box, rate: float, rng: np.random.Generator) -> None:
        self.model, self.box, self.rng = model, box, rng
        self.adam = Adam(rate)
        self._best: Array | None = None
        self._score = (np.inf, np.inf)
        self._steepest = 0.0
        """The longest gradient that the present surrogate has given inside its box."""

    def wanted(self, design: Array) -> list[Array]:
        """The designs whose predictions the first step on a new surrogate needs."""
        return [design] if self._best is None or not self.box.contains(self._best) else [design, self._best]

    def step(self, design: Array, refitted: bool) -> Array:
        if not self.model.fitted:  # the whole box failed
            return design + self.rng.normal(0, 2 * self.box.width, len(design)) if self._best is None else self._best
        gradient = self.model.predict(design).gradient
        length = math.sqrt(gradient @ gradient)
        if refitted:
            self._steepest = 0.0
            if self._best is not None and self.box.contains(self._best):
                self._score = self._rate(self._best)
        if self.box.contains(design):
            self._steepest = max(self._steepest, length)
            if (score := self._rate(design)) < self._score:
                self._best, self._score = design, score
        elif self.model.settings.clip_gradient and length > self._steepest:
            gradient = gradient * (self._steepest / length)
        return design + self.adam.step(gradient)

    def resume_at(self, design: Array) -> None:
        """Recommend ``design`` until a surrogate predicts a better one."""
        self._best = design

    def _rate(self, design: Array) -> tuple[float, float]:
        evaluations = self.model.evaluations
        if any(e.failed for e in evaluations):
            nearest = min(evaluations, key=lambda e: float(np.linalg.norm(e.design - design)))
            if nearest.failed:
                return np.inf, np.inf
        prediction = self.model.predict(design)
        return prediction.violation, prediction.value

    def recommend(self) -> Array | None:
        return self._best
