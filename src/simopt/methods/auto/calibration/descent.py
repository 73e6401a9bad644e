"""One trust-region descent into one valley (Conn, Scheinberg and Vicente 2009; Cartis et al. 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.calibration.archive import UNSHARED, Archive, Point, key
from simopt.methods.auto.calibration.information import Information
from simopt.methods.auto.calibration.model import ROUNDING, Model, capacity
from simopt.methods.auto.calibration.region import Region, separating_plane
from simopt.problem import Array, Space
from simopt.simulation.records import Request

RADIUS = 0.6
"""The first radius: a tenth of a bounded parameter's range."""
NOISY_RADIUS = 1.2
"""Under noise, the region grows to this for as long as the model predicts its designs: wide ones show more."""
LEAST_RADIUS = 1e-9
POOR, GOOD = 0.1, 0.7
"""Ratios of actual to predicted reduction below which the region shrinks, and above which it grows."""
SHRINK, GROW = 0.5, 2.0
NOISE_SLACK = 2.0
"""Standard errors added to both reductions, so that noise does not shrink the region (Sun and Nocedal 2023)."""
REACH = 8.0
"""Designs within this many radii of the centre are modelled."""
WILD = 100.0
"""A design whose loss is this many times the median nearby is left out of the model, which it would bend."""
REFIT = 1.1
"""The length scales are fitted again when the data have grown by this factor."""
TRUST = 0.5
"""After a poor step, or under noise, a step must promise this many times the regret that the model's errors cause."""
PATIENCE = 3
"""Without noise, a descent has stalled after this many times the designs of a linear model, whatever the model says."""
FULL = 0.9
"""A model with this share of its capacity is full, since wild designs may have been left out."""
DOUBT = 3
"""After this many designs in a row have worked, the next step may cross the plane between working and failing."""


@dataclass(frozen=True)
class Step:
    """A step whose result is awaited."""

    length: float
    before: float
    predicted_reduction: float


class Descent:
    """Its model follows the archive through ``update``.

    Attributes:
        centre: The best simulated design of the valley.
        answer: The design to recommend. Under noise, it is the model's minimum.
        value: The loss there.
        misfit: The part of that loss which is not the simulator's noise.
        potential: The reduction that the model predicts, plus what its errors may hide.
    """

    def __init__(self, space: Space, archive: Archive, centre: Array, radius: float = RADIUS) -> None:
        self.space, self.archive, self.centre, self.radius = space, archive, centre, radius
        self.answer, self.value, self.misfit, self.potential = centre, np.inf, np.inf, np.inf
        self.model: Model | None = None
        self.hurried = False
        """Whether the budget ends too soon for a better model to pay."""
        self._region, self._reduction = Region(space, centre, radius), 0.0
        self._next: Array | None = None
        self._values: list[float] = []
        """``value`` after each of its own designs."""
        self._steps: dict[bytes, Step] = {}
        self._trusted, self._worked, self._fitted_at = True, 0, 0

    def update(self, points: Sequence[Point] = ()) -> None:
        """Take the results of its designs, resize the region, and fit the model again."""
        for point in points:
            self._worked = self._worked + 1 if point.works else 0
            if step := self._steps.pop(key(point.design), None):
                self._resize(step, point)
            elif self.model is not None and not point.loss < WILD * self.model.unit**2:
                self.radius *= SHRINK ** (1 / self.space.dimension)
            elif self.model is not None and self.archive.noisy and self.radius < NOISY_RADIUS:
                surprise = abs(point.loss - self.model.loss(point.design[None])[0])
                self.radius *= GROW ** (1 / self.space.dimension) if surprise <= self.model.loss_error() else 1
        self.radius, near = max(self.radius, LEAST_RADIUS), self._near()
        if not self.archive.noisy or self.model is None:
            current = [p for p in [self.archive.at(self.centre), *points, *near[:1]] if p and self._valid(p)]
            if best := min(current, key=lambda point: point.loss, default=None):
                self.centre = self.answer = best.design
                self.value = self.misfit = best.loss
                near = self._near()
        if len(near) > 1:
            self._fit(near)
        self._values += [self.value] * len(points)

    def _valid(self, point: Point) -> bool:
        return point.works and self.space.contains(point.design)

    def _resize(self, step: Step, point: Point) -> None:
        slack = NOISE_SLACK * self.model.loss_error() if self.model else 0.0
        ratio = (step.before - point.loss + slack) / (step.predicted_reduction + slack)
        self._trusted = ratio >= POOR
        if ratio < POOR:
            shorter = self.radius if self.archive.noisy else step.length
            self.radius = SHRINK * max(min(self.radius, shorter), SHRINK * self.radius)
        elif ratio > GOOD and step.before - point.loss > slack:
            self.radius = max(self.radius, GROW * step.length)

    def _near(self) -> list[Point]:
        points, distances = self.archive.nearest(self.centre)
        count = max(int(np.sum(distances <= REACH * self.radius)), 2 * (self.space.dimension + 1))
        points = points[: min(count, capacity(self.space.dimension, self.archive.noisy))]
        usual = np.median([point.loss for point in points]) if points else 0.0
        return [point for point in points if point.loss <= WILD * usual or not usual]

    def _fit(self, near: list[Point]) -> None:
        count = sum(point.count for point in self.archive.points)
        refit = not self.archive.noisy or count >= REFIT * self._fitted_at
        self._fitted_at = count if refit else self._fitted_at
        self.model = model = Model(near, self.archive.noisy, self.model.process if self.model else None, refit)
        if self.archive.noisy:
            designs = np.array([point.design for point in near])
            close = np.abs(designs - self.centre).max(axis=1) <= GROW * self.radius
            designs = np.vstack([self.centre, designs[close & self.space.valid(designs)]])
            self.centre = designs[model.expected_loss(designs).argmin()]
        self._region = Region(self.space, self.centre, self.radius, self._cut(near))
        steps = self._region.steps(model)
        if self.archive.noisy:
            self._settle(model, steps)
        fresh = (step for step in steps if self.archive.at(step) is None)
        self._next = next(fresh, None)
        before, after = model.loss(np.array([self.centre, self.centre if self._next is None else self._next]))
        self._reduction = float(before - after)
        self._information = Information(model, self._region, self.answer)
        self.potential = max(self._reduction, 0) + self._information.regret

    def _settle(self, model: Model, steps: Array) -> None:
        """Go from the centre toward the model's minimum, to where the expected loss is least."""
        designs = np.vstack([self.centre, steps[:1]])
        if self.space.plain:
            designs = np.linspace(designs[0], designs[-1], 5)
        losses = model.expected_loss(designs)
        self.answer, self.value = designs[losses.argmin()], float(losses.min())
        self.misfit = model.misfit(self.answer)

    def _cut(self, near: list[Point]) -> tuple[Array, float] | None:
        failing, distances = self.archive.nearest(self.centre, working=False)
        failing = failing[
            : min(int(np.sum(distances <= REACH * self.radius)), capacity(self.space.dimension, self.archive.noisy))
        ]
        if len(failing) < 2 or self._worked >= DOUBT:
            return None
        return separating_plane(np.array([p.design for p in near]), np.array([p.design for p in failing]))

    @property
    def guess(self) -> Array | None:
        """The model's minimum, if it is new and promises a gain."""
        return self._next if self._reduction > ROUNDING * self.value else None

    def stalled(self, threshold: float) -> bool:
        """Whether its last designs have gained less than ``threshold``, and the model sees no more to gain either."""
        values, simplex = self._values, self.space.dimension + 1
        if self.radius <= LEAST_RADIUS:
            return True
        long = PATIENCE * simplex
        if not self.archive.noisy and len(values) > long and values[-long] - values[-1] <= threshold:
            return True
        return len(values) > simplex + 2 and values[-3] - values[-1] <= threshold and self.potential <= threshold

    def propose(
        self, pending: Sequence[Request], seed: int, samples: int, rng: np.random.Generator
    ) -> tuple[Array, bool] | None:
        """The step if it is worth taking, or else the most informative design; and whether it should reuse ``seed``."""
        model, busy = self.model, [request.design for request in pending]
        if model is None:  # idle workers need not wait for the first results
            return next(((design, True) for design in rng.permutation(self._candidates(busy, rng))), None)
        self._steps = {name: step for name, step in self._steps.items() if name in map(key, busy)}
        step = None if self._steps else self._step(model, busy)
        designs = self._candidates(busy, rng) if step is None else step[None]
        if not len(designs):
            return None
        if step is not None and not self.archive.noisy:
            return step, True
        process = model.process
        if pending:
            process = process.given(model.rows(np.array(busy), [request.seed for request in pending], samples))
        # A design that has been simulated needs new random numbers. Among equals, the first is taken.
        taken = set(map(key, busy))
        new = [design for design in designs if key(design) not in taken and not self.archive.at(design)]
        seeds = [seed] * len(new) + [UNSHARED] * len(designs)
        candidates = model.rows(np.vstack([*new, designs]), seeds, samples)
        best = self._information.gains(process, candidates).argmax()
        return candidates.designs[best], bool(best < len(new))

    def _step(self, model: Model, pending: Sequence[Array]) -> Array | None:
        """The model's minimum, if it promises enough. Where a trusted model promises nothing, the region shrinks."""
        eager = (self._trusted or self.hurried) and not self.archive.noisy
        least = max(0 if eager else TRUST * self._information.regret, ROUNDING * self.value)
        if self._next is not None and self._reduction > least and key(self._next) not in map(key, pending):
            before = float(model.loss(self.centre[None])[0]) if self.archive.noisy else self.value
            self._steps[key(self._next)] = Step(np.abs(self._next - self.centre).max(), before, self._reduction)
            return self._next
        if eager:
            self.radius *= SHRINK
        self._trusted = True
        return None

    def _candidates(self, pending: Sequence[Array], rng: np.random.Generator) -> Array:
        """Under noise, a model that is full of nearby designs gets more samples at those."""
        if self.archive.noisy and self.model:
            designs = self.model.process.data.rows.designs
            close = np.abs(designs - self.centre).max(axis=1) <= GROW * self.radius
            if close.sum() >= FULL * capacity(self.space.dimension, self.archive.noisy):
                return designs[self.space.valid(designs)]
        region, taken = Region(self.space, self.answer, self.radius, self._region.cut), set(map(key, pending))

        def useful(design: Array) -> bool:
            point = self.archive.at(design)
            return (not point or point.works) if self.archive.noisy else not (point or key(design) in taken)

        distinct = {key(design): design for design in region.scattered(rng)}
        return np.reshape(list(filter(useful, distinct.values())), (-1, self.space.dimension))
