"""The kinds of step that the whole-box search takes."""

from collections.abc import Callable

import numpy as np

from simopt.methods.auto.box.acquisition import Improvement, climb, excesses
from simopt.methods.auto.box.domain import Box, Domain
from simopt.methods.auto.box.model import SURE, Model
from simopt.methods.auto.box.screening import squared_distances
from simopt.methods.auto.box.survey import Survey
from simopt.problem import Array

CANDIDATES = 140
"""Random designs that a step over the whole box chooses among at first."""
OFFSPRING, PARENTS = 40, 4
SPREADS = (0.25, 0.1)
"""Of the rounds that scatter offspring about the best candidates, in the units of the whole model."""
MOST_LISTED = 600
"""A finite space of up to this many designs has all of them as candidates."""
MOST_NEIGHBOURS = 60
"""Of the designs that differ from the best by one level."""
RULED_OUT = 1e3
"""Taken from the score of a design that is expected to fail or be infeasible. Nothing is learned of the objective
where the simulator fails, so its promise there would never fade."""
CAUTION = 1.0
"""The standard deviations by which a step stays inside the modelled constraints."""


class Proposer:
    """Proposes designs that are ``allowed``, while others are ``pending``. Each step gives None if it finds none."""

    def __init__(
        self, survey: Survey, pending: Array, allowed: Callable[[Array], bool], rng: np.random.Generator
    ) -> None:
        self.survey, self.pending, self.allowed, self.rng = survey, pending, allowed, rng
        self.domain, self.space = survey.domain, survey.domain.space

    def fill(self) -> Array | None:
        """The random design that is furthest from all others (maximin)."""
        frame, designs = self.survey.frame, self._random(np.zeros((1, self.space.dimension)))
        taken = np.vstack([self.survey.observations.table.designs[-500:], self.pending])
        gaps = squared_distances(frame.points(designs), frame.points(taken), frame.categorical).min(1, initial=np.inf)
        return self._first_allowed(designs, gaps)[0]

    def explore(self, margin: float) -> Array | None:
        """The design in the whole box with the most expected improvement by more than ``margin``."""
        model, domain = self.survey.whole, self.domain
        improvement = Improvement(model, int(model.ranking[0]), self.pending, margin)

        def score(designs: Array) -> Array:
            ruled_out = improvement.feasible * (excesses(model, designs, 0.0) > 0).any(axis=1)
            return improvement(designs) + domain.log_view(self.survey.box, designs) - RULED_OUT * ruled_out

        good = self.space.round(model.table.designs[model.ranking[: max(3, len(model.table) // 4)]])
        designs, box = self._random(good), domain.interior(self.survey.box)
        spreads = [spread * model.frame.scale / np.sqrt(self.space.dimension) for spread in SPREADS]
        return self._first_allowed(*self._bred(designs, score(designs), score, spreads, box))[0]

    def descend(self, model: Model, row: int, region: Box) -> tuple[Array | None, float]:
        """The design in ``region`` with the most expected improvement on ``row``, and that in the objective's units."""
        score, centre = Improvement(model, row, self.pending), self.space.round(model.table.designs[row])
        spreads = region.half * np.exp(self.rng.uniform(-3, 0, (OFFSPRING, 1)))
        designs = self.domain.scatter(np.tile(centre, (OFFSPRING, 1)), spreads, region, self.rng)
        designs = np.vstack([centre, self.domain.mend(designs, centre[None]), self._neighbours(centre)])
        scores = score(designs)
        climbed = _climbed(self.domain, score.model, score.unconstrained, designs[np.argmax(scores)], region, CAUTION)
        designs, scores = np.vstack([designs, climbed]), np.r_[scores, score(climbed)]
        if self.space.discrete.any():  # in a slanting valley, the nearest levels are seldom the best
            designs, scores = self._bred(designs, scores, score, [0 * region.half] * len(SPREADS), region)
        if not score.feasible:
            scores = -np.maximum(excesses(score.model, designs, SURE), 0).sum(axis=1) + 1e-9 * np.tanh(scores)
        design, found = self._first_allowed(designs, scores)
        if design is None or not score.feasible:
            return design, 0.0 if design is None else np.inf
        objective, here = model.objective, float(model.objective.fitted[row])
        return design, objective.value_of(here) - objective.value_of(here - np.exp(found))

    def _bred(
        self, designs: Array, scores: Array, score: Callable[[Array], Array], spreads: list[Array], box: Box
    ) -> tuple[Array, Array]:
        """The designs and their scores, with a round of offspring of the best for each of the ``spreads``."""
        for spread in spreads:
            parents = np.repeat(designs[np.argsort(-scores)[:PARENTS]], OFFSPRING // PARENTS, axis=0)
            if len(more := self.domain.mend(self.domain.scatter(parents, spread, box, self.rng), parents)):
                designs, scores = np.vstack([designs, more]), np.r_[scores, score(more)]
        return designs, scores

    def _random(self, good: Array) -> Array:
        """Designs from all over the box, of which some are ``good`` ones with a coordinate or two drawn anew."""
        space, domain, rng = self.space, self.domain, self.rng
        if space.designs is not None and len(space.designs) <= MOST_LISTED:
            return space.designs
        designs = domain.place(domain.interior(self.survey.box), rng.random((CANDIDATES, space.dimension)))
        anchors = good[rng.integers(len(good), size=CANDIDATES) * (rng.random(CANDIDATES) < 0.5)]
        kept = (rng.random(designs.shape) > 1.5 / space.dimension) & (rng.random((CANDIDATES, 1)) < 0.4)
        designs = np.where(kept & ~kept.all(axis=1, keepdims=True), anchors, designs)
        designs = np.vstack([domain.mend(designs, anchors), self._neighbours(good[0])])
        return designs if len(designs) >= PARENTS else np.vstack([designs, space.sample(PARENTS, rng)])

    def _neighbours(self, design: Array) -> Array:
        if not self.space.discrete.any():
            return np.empty((0, len(design)))
        designs = self.rng.permutation(self.space.neighbours(design))[:MOST_NEIGHBOURS]
        return designs[self.space.valid(designs)]

    def _first_allowed(self, designs: Array, scores: Array) -> tuple[Array | None, float]:
        for index in np.argsort(-scores, kind="stable"):
            if self.allowed(designs[index]) and self.allowed(design := self.space.snap(designs[index])):
                return design, float(scores[index])
        return None, -np.inf


def predicted_best(survey: Survey) -> Array:
    """The least posterior mean of the local model in its trust region, where the constraints surely hold."""
    (model, row, region), domain = survey.near, survey.domain
    centre, spread = model.table.designs[row], np.ptp(np.sort(model.objective.fitted)[: len(region.low) + 2])

    def gain(designs: Array) -> Array:
        return -model.objective.mean(model.frame.points(designs)) / max(float(spread), 1e-6)

    found = domain.space.snap(_climbed(domain, model, gain, domain.space.round(centre), region, SURE + 0.1, 1e-6))
    violations = np.maximum(excesses(model, found, SURE), 0).sum(axis=1)
    best = np.lexsort([-gain(found), violations])[0]
    better = violations[best] == 0 and gain(found[[best]])[0] > gain(centre[None])[0]
    return found[best] if better or violations[best] < model.violations[row] else domain.space.snap(centre)


def _climbed(
    domain: Domain,
    model: Model,
    function: Callable[[Array], Array],
    start: Array,
    region: Box,
    caution: float,
    tolerance: float = 1e-2,
) -> Array:
    """Local maxima of ``function``: with the levels relaxed and then rounded, and with those of ``start`` kept."""

    def limits(designs: Array) -> Array:
        return excesses(model, designs, caution)

    def feasibility(designs: Array) -> Array:
        return -np.sum(np.maximum(limits(designs) + 0.01, 0) ** 2, axis=1)

    space, found = domain.space, []
    mixed = domain.continuous.any() and (domain.ordered & space.discrete).any()
    for free in [domain.ordered, domain.continuous][: 1 + mixed]:
        design = start
        if model.limits and model.violations.min() > 0:
            design = climb(feasibility, lambda d: d[:, :0], design, free, region, space, 1e-8)
        if not model.limits or model.violations.min() == 0 or limits(design[None]).max() <= 0:
            design = climb(function, limits, design, free, region, space, tolerance / (1 + 99 * bool(model.limits)))
        found.append(space.round(design))
    return np.array(found)
