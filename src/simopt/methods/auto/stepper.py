"""Following the model's gradient to its least value within the region, the bounds and the constraints."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from simopt.methods.auto.ellipsoid import Ellipsoid
from simopt.methods.auto.model import KernelModel, Limit, Surface
from simopt.problem import Array

REACH = 1.5
"""The longest step, in radii of the region."""
Function = Callable[[Array], tuple[float, Array]]


class ModelStepper:
    """Steps to the model's constrained minimum, and teaches the region the curvature that it finds there."""

    def __init__(self, model: KernelModel, region: Ellipsoid, rng: np.random.Generator, cautious: bool) -> None:
        self.cautious = cautious
        self.model, self.region, self.rng, self.space = model, region, rng, region.space
        self.length = 0.0
        """Of the last step, in radii of the region."""
        self.check_samples = 1.0
        """About how many samples will judge the constraints in the end."""
        self.kept = 1.0
        """The share of its predicted gain that the step before the last turned out to have, from -1 to 1."""
        self._promise: tuple[Array, float] | None = None
        self._best: Array | None = None

    def step(self, design: Array, refitted: bool) -> Array:
        model = self.model
        if model.objective is None:  # everything nearby has failed
            self.length = REACH if self._best is None else 0.0
            return design if self._best is None else self._best
        here = model.to_points(design[None])[0]
        usable = [e.design for e in model.evaluations if not e.failed and self.space.contains(e.design)]
        seen = model.to_points(np.array(usable or [design]))
        near = np.vstack([here, seen[np.linalg.norm(seen - here, axis=1) <= REACH]])
        if refitted and self._promise is not None:
            before, after = model.objective.predict(model.to_points(np.array([self._promise[0], design])))[0]
            self.kept = float(np.clip((before - after) / self._promise[1], -1, 1))
        start = near[self._choose(near, 0.0)]
        point = self._descend(start, here)
        gain = float(-np.diff(model.objective.predict(np.array([start, point]))[0])[0])
        self._promise = (model.to_design(start), gain) if gain > 0 else None
        self.length = float(np.linalg.norm(point - here))
        candidates = np.vstack([point, seen[np.argsort(model.objective.predict(seen)[0])[:40]], near[-16:]])
        self._best = self.space.clip(model.to_design(candidates[self._choose(candidates, 0.5) * self.cautious]))
        if refitted:
            self.region.reshape(model.objective.curvature(point, self.rng))
        return model.to_design(point)

    def recommend(self) -> Array | None:
        return self._best

    def _margins(self, limit: Limit, points: Array) -> Array:
        """How far inside a limit to stay, so that it still holds on the samples of the final check."""
        if limit.spread is None:
            return np.zeros(len(points))
        doubt = np.maximum(np.diag(limit.surface.covariance(points)), 0)
        return 2 * np.sqrt(doubt + limit.spread**2 / self.check_samples)

    def _choose(self, points: Array, caution: float) -> int:
        """The least violation, then the least value plus ``caution`` standard deviations of its lead."""
        objective = self.model.objective
        assert objective is not None
        violations = np.zeros(len(points))
        for limit in self.model.limits:
            excess = limit.surface.predict(points)[0] + self._margins(limit, points) - limit.bound
            violations += np.maximum(excess / limit.surface.scale - 1e-9, 0)
        values = objective.predict(points)[0]
        if caution:
            covariance = objective.covariance(points)
            lead = np.diag(covariance) - 2 * covariance[:, 1:9].mean(axis=1) + covariance[1:9, 1:9].mean()
            values = values + caution * np.sqrt(np.maximum(lead, 0))
        return int(np.lexsort([values, violations])[0])

    def _descend(self, start: Array, here: Array) -> Array:
        model = self.model
        assert model.objective is not None
        limits = [
            _scaled(limit.surface, limit.bound - 1.2 * self._margins(limit, start[None])[0]) for limit in model.limits
        ]
        if any(limit(start)[0] > 0 for limit in limits):

            def violation(point: Array) -> tuple[float, Array]:
                values, gradients = (np.array(part) for part in zip(*(limit(point) for limit in limits), strict=True))
                excess = np.maximum(values + 1e-3, 0)
                return float(excess @ excess), 2 * excess @ gradients

            start = self._minimise(violation, [], start, here)
            if any(limit(start)[0] > 0 for limit in limits):
                return start
        return self._minimise(_scaled(model.objective, model.objective.shift), limits, start, here)

    def _minimise(self, function: Function, limits: list[Function], start: Array, here: Array) -> Array:
        model, space = self.model, self.space
        norms = np.linalg.norm(model.axes, axis=1)
        normals = np.vstack([model.axes, -model.axes]) / np.r_[norms, norms][:, None]
        room = np.r_[space.high - model.centre, model.centre - space.low] / np.r_[norms, norms]
        within = room - normals @ here < REACH
        normals, room, last = normals[within], room[within], {}

        def slack(point: Array) -> tuple[Array, Array]:
            if (key := point.tobytes()) not in last:
                found = [limit(point) for limit in limits]
                values = np.r_[REACH**2 - np.sum((point - here) ** 2), room - normals @ point, [-v for v, _ in found]]
                last[key] = values, -np.vstack([2 * (point - here), normals, *(g for _, g in found)])
            return last[key]

        constraint = {"type": "ineq", "fun": lambda p: slack(p)[0] - 1e-8, "jac": lambda p: slack(p)[1]}
        options = {"maxiter": 30, "ftol": 1e-9 if limits else 1e-6}
        point = minimize(function, start, jac=True, method="SLSQP", constraints=constraint, options=options).x
        if not np.isfinite(point).all() or slack(point)[0].min() < -0.05:
            return start
        return model.to_points(space.clip(model.to_design(point))[None])[0]


def _scaled(surface: Surface, zero: float) -> Function:
    def function(point: Array) -> tuple[float, Array]:
        values, gradients = surface.predict(point[None])
        return float(values[0] - zero) / surface.scale, gradients[0] / surface.scale

    return function
