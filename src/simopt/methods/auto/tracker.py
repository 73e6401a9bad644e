"""The trust-region iteration: fit the model, judge the last step, take the next, and reshape the region."""

from collections import deque
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from simopt.methods.auto.archive import Archive
from simopt.methods.auto.ellipsoid import Ellipsoid, variation
from simopt.methods.auto.fidelity import CheapSimulators
from simopt.methods.auto.gate import BATCH, Status
from simopt.methods.auto.model import Model, Modeller
from simopt.methods.auto.noise import Forecast
from simopt.methods.auto.objective import LUCK
from simopt.methods.auto.sampler import with_margin
from simopt.methods.auto.stepper import Step, Subproblem
from simopt.problem import Array

QUIET_CALLS = 6
SETTLED = 1e-5
"""The search has converged when so many steps in a row end this close together, as a share of the first width."""
NO_NOISE = 1e-4
"""It must also see no more noise than this share of the signal."""
FLAT = 1e-6
"""A signal below this share of the values' scale is none."""
RETRY = 0.5
"""After a step that backfired, the next goes from the same place and at most this share as far."""
LINEAR = 0.02
"""Curvature that changes the slope by less than this share across the region does not shape it."""


class Tracker:
    """Follows one optimum. ``region`` is that of the latest call, and ``design`` is where the next will be centred."""

    def __init__(
        self,
        archive: Archive,
        cheap: CheapSimulators,
        region: Ellipsoid,
        rng: np.random.Generator,
        without: Collection[str],
    ) -> None:
        self.archive, self.cheap, self.space, self.rng, self.without = (
            archive,
            cheap,
            archive.problem.space,
            rng,
            without,
        )
        self.modeller, self.status = Modeller(archive, warps="warp" not in without), Status(region)
        self.design: Array = region.centre
        self.answer: Array = region.centre
        self.converged = False
        self._first_width, self._fitted = region.width, 0
        self._recent: deque[Array] = deque(maxlen=QUIET_CALLS)

    @property
    def region(self) -> Ellipsoid:
        return self.status.region

    def move(self, width: float) -> None:
        """Put the region where the next call will be."""
        self.status = replace(self.status, region=Ellipsoid(self.design, width, self.region.shape))

    def count(self, first: int) -> None:
        """Add the archive's rows since ``first`` to what the search has spent in this place."""
        status, tried = self.status, self.archive["count"][first:] + self.archive["failures"][first:]
        self.status = replace(status, designs=status.designs + len(tried), samples=status.samples + int(tried.sum()))

    def refit(self, check_samples: float, fresh: float) -> None:
        """``fresh`` is below 1 while designs are pending. The region then adapts less, as its news comes late."""
        before, sampled = self.status, with_margin(self.region, self.space)
        cheap = self.cheap.fit(sampled)
        model = self.modeller.fit(sampled, cheap)
        if model is None:
            self._retreat()
            return
        self.cheap.judge(model, cheap)
        centre = self.design if fresh == 1 and not before.lost else None
        rejected = before.step is not None and fresh == 1 and self._backfired(model, before.step)
        if rejected and before.step is not None:
            distance = np.linalg.norm(np.diff(sampled.to_points(np.array([before.step.origin, self.design])), axis=0))
            step = Subproblem(model, self.space, before.step.origin, check_samples, RETRY * float(distance)).solve()
        else:
            step = Subproblem(model, self.space, centre, check_samples).solve()
        point, forecast = sampled.to_points(step.design), None
        if self.archive.noisy and "width" not in self.without:
            forecast = Forecast.of(model.objective, model.noise, point, self.rng)
        flat = model.signal <= FLAT * model.objective.scale
        lost = model.blind or (flat and not model.limits)
        share = fresh * min((before.designs - self._fitted) / BATCH, 1.0)
        region = self.region if "shape" in self.without or lost else self._reshaped(model, step, share)
        self._fitted = before.designs
        self.status = Status(
            region,
            before.designs,
            before.samples,
            model,
            step,
            forecast,
            _ratio(model, before.step),
            fresh,
            lost,
            rejected,
        )
        self.design, self.answer = self.design if lost else step.design, step.answer
        self.converged = self._has_converged(model, step)

    def _backfired(self, model: Model, step: Step) -> bool:
        """Whether the design that a step led to has lost far more than it was to gain, by its own simulated value.

        The model may not have taken that in, if it cannot follow a cliff.
        """
        rows = np.flatnonzero((model.designs == step.design).all(axis=1))
        if not len(rows) or step.predicted_reduction <= 0 or np.array_equal(step.origin, step.design):
            return False
        seen = model.warp(self.archive["value"][[self.archive.first_at(step.design)], 0])[0]
        process = model.objective
        error = np.sqrt(process.error_variances()[rows[0]]) * (1 if process.slopes is None else process.slopes[rows[0]])
        loss = float((seen - model.value(step.origin[None]))[0])
        return bool(loss > max(step.predicted_reduction, process.scale) + LUCK * error)

    def step_again(self, check_samples: float) -> None:
        """Step on without new evaluations."""
        if (model := self.status.model) is not None:
            step = Subproblem(model, self.space, self.design, check_samples).solve()
            self.status, self.design, self.answer = replace(self.status, step=step), step.design, step.answer

    def _retreat(self) -> None:
        """Nothing nearby works. Go back and closer to the last answer, or if there has been none, look further."""
        status, worked = self.status, self.status.step is not None
        region = replace(status.region, width=status.region.width / 2) if worked else status.region
        self.status = replace(status, region=region, model=None, forecast=None, lost=not worked)
        self.design = self.answer

    def _reshaped(self, model: Model, step: Step, share: float) -> Ellipsoid:
        point, axes = (
            model.region.to_points(step.design),
            model.region.to_points(model.region.centre + self.region.axes.T).T,
        )
        slope = np.linalg.norm(model.objective.predict(point[None])[1] @ axes)
        return self.region.reshaped(variation(step.lagrangian, point, axes, self.rng), share, LINEAR * slope)

    def _has_converged(self, model: Model, step: Step) -> bool:
        counts = model.objective.data.counts
        noise = np.sqrt(model.noise.variance / (1 if counts is None else counts[-1]))
        noisy = noise > NO_NOISE * model.signal or any(x.spread > NO_NOISE * x.surface.scale for x in model.limits)
        if noisy or self.status.lost:
            self._recent.clear()
            return False
        self._recent.append(step.design)
        still = np.ptp(self._recent, axis=0).max() < SETTLED * self._first_width
        return len(self._recent) == QUIET_CALLS and bool(still)


def _ratio(model: Model, step: Step | None) -> float:
    if step is None or step.predicted_reduction <= 0:
        return 1.0
    before, after = model.value(np.array([step.origin, step.design]))
    return float(np.clip((before - after) / step.predicted_reduction, -1, 1))
