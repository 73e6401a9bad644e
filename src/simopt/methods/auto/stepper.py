"""The trust-region subproblem: the model's least value within reach, the bounds and the constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from simopt.methods.auto.estimates import Mask
from simopt.methods.auto.kernel import Surface
from simopt.methods.auto.limits import MARGIN, Limit
from simopt.methods.auto.model import Model
from simopt.methods.auto.process import Process
from simopt.methods.auto.sampler import inner_bounds
from simopt.problem import Array, Space

REACH = 1.5
"""The longest step, in radii of the region."""
STEP_ROOM = 0.85
"""The share of the way to a bound that a step may go, unless a simulated design has gone further."""
TOLERANCE = 1e-7
"""Of a constraint in the subproblem, in units of its spread over the region."""
ON_EQUALITY = 1e-4
"""In the same units, how near to an equality a design must be to count as on it."""
ACTIVE = 1e-3
"""In the same units, how near to its bound a constraint must be to bear on the step."""
NEARLY_ACTIVE, ASTRAY = 0.1, 0.05
"""In the same units: a limit this near bends the region, and a solution this far beyond one is thrown away."""
ITERATIONS = 30

Function = Callable[[Array], tuple[Array, Array]]
"""From a point to some values (m,) and their gradients (m, k)."""


@dataclass(frozen=True)
class Step:
    """From ``origin``, the best simulated design within reach, to ``design``.

    Attributes:
        answer: The design to recommend. It differs from ``design`` only in keeping further inside some limits.
        length: From the centre, in radii.
        lagrangian: The surfaces whose weighted sum has its free minimum at ``design``.
    """

    origin: Array
    design: Array
    answer: Array
    length: float
    predicted_reduction: float
    lagrangian: list[tuple[float, Surface]]


class Subproblem:
    """Solves for one step from ``centre``, or if that is None, from the best simulated design.

    Each limit is tightened by its margin of standard deviations, which count the model's doubt and the error of a
    final check with ``check_samples``. If the limits cannot all be met within reach, the step first gets as near
    to them as it can, and then lowers the objective without losing ground (Omojokun 1989).
    """

    def __init__(
        self, model: Model, space: Space, centre: Array | None, check_samples: float, reach: float = REACH
    ) -> None:
        self.model, self.region, self.space, self.check_samples = model, model.region, space, check_samples
        self.reach = reach
        valid = model.designs[space.valid(model.designs)] if centre is None or not space.plain else None
        if valid is None:
            valid = model.designs[(space.clip(model.designs) == model.designs).all(axis=1)]
        seen = self.region.to_points(valid if len(valid) else space.snap(self.region.centre)[None])
        self.here = seen[self._choose(seen, steps=True)] if centre is None else self.region.to_points(centre)
        self.near = np.vstack([self.here, seen[np.linalg.norm(seen - self.here, axis=1) <= self.reach]])
        moved = self.region.extents > 0
        normals, extents = self.region.frame, np.tile(self.region.extents[moved], 2)
        low, high = inner_bounds(space, self.region.to_designs(self.here), self.region.extents, STEP_ROOM)
        low, high = (
            np.minimum(low, (near := self.region.to_designs(self.near)).min(axis=0)),
            np.maximum(high, near.max(axis=0)),
        )
        room = np.r_[(high - self.region.centre)[moved], (self.region.centre - low)[moved]] / extents
        normals = np.vstack([normals, -normals])
        within = room - normals @ self.here < self.reach
        self._normals, self._room = normals[within], room[within]

    def solve(self) -> Step:
        model, region = self.model, self.region
        start = self.near[self._choose(self.near, steps=True)]
        design = answer = self._valid_minimum(start, steps=True)
        point = region.to_points(design)
        if any(limit.step_margin != MARGIN for limit in model.limits):
            answer = self._valid_minimum(self.near[self._choose(self.near, steps=False)], steps=False)
        before, after = model.objective.predict(np.array([start, point]))[0]
        length = float(np.linalg.norm(point - self.here))
        return Step(region.to_designs(start), design, answer, length, float(before - after), self._lagrangian(point))

    def _margins(self, limit: Limit, points: Array, steps: bool) -> Array:
        if limit.equal or not (margin := limit.step_margin if steps else MARGIN):
            return np.zeros(len(points))
        doubt = np.maximum(np.diag(limit.surface.covariance(points)), 0)
        return margin * np.sqrt(doubt + limit.spread**2 / self.check_samples)

    def _choose(self, points: Array, steps: bool) -> int:
        """The point with the least violation, and among those the least value."""
        violations = np.zeros(len(points))
        for limit in self.model.limits:
            excess = limit.surface.predict(points)[0] + self._margins(limit, points, steps) - limit.bound
            excess = excess / limit.surface.scale
            violations += np.maximum(np.abs(excess) - ON_EQUALITY if limit.equal else excess - ACTIVE, 0)
        return int(np.lexsort([self.model.objective.predict(points)[0], violations])[0])

    def _valid_minimum(self, start: Array, steps: bool) -> Array:
        """The minimum as a design. With levels, it is rounded and the continuous parameters are then chosen anew."""
        space, region = self.space, self.region
        point = self._descend(start, steps)
        design = region.to_designs(point)
        if not (levelled := space.discrete & (region.extents > 0)).any():
            return space.snap(design)
        rounded = space.round(design)
        options = np.vstack([rounded, space.round(region.to_designs(start)), space.neighbours(rounded)])
        options = options[(options == rounded)[:, ~levelled & space.discrete].all(axis=1)]
        options = np.where(levelled, options, design + region.carried((options - design)[:, levelled], levelled))
        options = space.clip(options[np.linalg.norm(region.to_points(options) - self.here, axis=1) <= 2 * self.reach])
        if space.constrained and (valid := space.valid(options)).any():
            options = options[valid]
        finalists = (
            [region.to_designs(start), *options[[self._choose(region.to_points(options), steps)]]]
            if len(options)
            else [region.to_designs(start)]
        )
        if levelled.sum() < region.dimension:
            starts = region.to_points(np.array([*finalists, rounded]))
            finalists = [region.to_designs(self._descend(each, steps, levelled)) for each in starts]
        designs = space.snap(np.array(finalists))
        return designs[self._choose(region.to_points(designs), steps)]

    def _descend(self, start: Array, steps: bool, held: Mask | None = None) -> Array:
        objective, limits = self.model.objective, self.model.limits
        equal = np.array([limit.equal for limit in limits], dtype=bool)

        def value(point: Array) -> tuple[float, Array]:
            values, gradients = objective.mean(point[None])
            return float(values[0]), gradients[0]

        if not limits:
            return self._minimise(value, None, equal, start, held)
        point = start
        for _ in range(2):  # the margins are those at the point that the round before found
            excess = _excess(limits, [limit.bound - self._margins(limit, point[None], steps)[0] for limit in limits])

            def violation(point: Array, excess: Function = excess) -> tuple[float, Array]:
                values, gradients = excess(point)
                beyond = np.where(equal, values, np.maximum(values + ACTIVE, 0))
                return float(beyond @ beyond), 2 * beyond @ gradients

            values = excess(point)[0]
            if (np.where(equal, np.abs(values), values) > ACTIVE).any():
                point = self._minimise(violation, None, equal, point, held)
                values = excess(point)[0]
            allowed = values * (np.where(equal, np.abs(values), values) > ACTIVE)

            def relaxed(point: Array, excess: Function = excess, allowed: Array = allowed) -> tuple[Array, Array]:
                values, gradients = excess(point)
                return values - allowed, gradients

            point = self._minimise(value, relaxed, equal, point, held)
        return point

    def _geometry(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """What needs no simulation, with gradients: the inequalities, met at or below zero, and the equalities."""
        values = np.r_[np.sum((point - self.here) ** 2) - self.reach**2, self._normals @ point - self._room]
        gradients = np.vstack([2 * (point - self.here), self._normals])
        if not self.space.constrained:
            return values, gradients, values[:0], gradients[:0]
        design, found = self.region.to_designs(point), []
        rounded = self.space.round(design)
        known = self.space.inequalities(rounded), self.space.equalities(rounded)
        for at, slopes in zip(known, self.space.jacobians(rounded), strict=True):
            turned = np.nan_to_num(slopes, posinf=0, neginf=0) @ self.region.axes
            norms = np.linalg.norm(turned, axis=1)
            # A constraint that no move in the region changes, such as an equality that it lies in, is left out.
            live = norms > 1e-7 * np.abs(slopes) @ self.region.extents
            distances = np.nan_to_num((at + slopes @ (design - rounded))[live] / norms[live], nan=REACH, posinf=REACH)
            found += [distances, turned[live] / norms[live, None]]
        return np.r_[values, found[0]], np.vstack([gradients, found[1]]), found[2], found[3]

    def _minimise(
        self,
        function: Callable[[Array], tuple[float, Array]],
        limits: Function | None,
        equal: Mask,
        start: Array,
        held: Mask | None,
    ) -> Array:
        """By SLSQP (Kraft 1988). ``held`` parameters keep their values at ``start``, which is also the fallback."""
        cache: dict[bytes, tuple[Array, ...]] = {}
        fixed = np.empty((0, len(start))) if held is None else self.region.frame[held[self.region.extents > 0]]

        def constraints(point: Array) -> tuple[Array, ...]:
            if (key := point.tobytes()) not in cache:
                below, slopes, level, tilts = self._geometry(point)
                level, tilts = np.r_[level, fixed @ (point - start)], np.vstack([tilts, fixed])
                if held is not None:  # rounding may have gone a little out of reach
                    below[0] -= max(np.sum((start - self.here) ** 2) - self.reach**2, 0)
                if limits is not None:
                    values, gradients = limits(point)
                    below, slopes = np.r_[below, values[~equal] + TOLERANCE], np.vstack([slopes, gradients[~equal]])
                    level, tilts = np.r_[level, values[equal]], np.vstack([tilts, gradients[equal]])
                cache[key] = -below, -slopes, level, tilts
            return cache[key]

        sizes = [len(part) for part in constraints(start)]
        given = [
            {"type": kind, "fun": lambda p, i=i: constraints(p)[i], "jac": lambda p, i=i: constraints(p)[i + 1]}
            for kind, i in (("ineq", 0), ("eq", 2))
            if sizes[i]
        ]
        exact = limits is not None or self.space.constrained or bool(self.model.limits)
        options = {"maxiter": ITERATIONS, "ftol": 1e-9 if exact else 1e-7}
        try:
            point = optimize.minimize(function, start, jac=True, method="SLSQP", constraints=given, options=options).x
        except ValueError:  # a known constraint came alive or went dead on the way
            return start
        if not np.isfinite(point).all():
            return start
        slack, _, level, _ = constraints(point)
        return point if max(-slack.min(), np.abs(level).max(initial=0)) < ASTRAY else start

    def _lagrangian(self, point: Array) -> list[tuple[float, Surface]]:
        """The objective, and each active modelled limit with its least-squares multiplier."""
        objective, active, normals = self.model.objective, list[Limit](), list[Array]()
        for limit in self.model.limits:
            values, gradients = limit.surface.predict(point[None])
            excess = (values[0] + self._margins(limit, point[None], True)[0] - limit.bound) / limit.surface.scale
            if isinstance(limit.surface, Process) and (limit.equal or excess > -NEARLY_ACTIVE):
                active.append(limit)
                normals.append(gradients[0])
        if not active:
            return [(1.0, objective)]
        normals += list(self._normals[self._room - self._normals @ point < ACTIVE])
        multipliers = np.linalg.lstsq(np.array(normals).T, -objective.predict(point[None])[1][0], rcond=1e-6)[0]
        terms = [
            (m if limit.equal else max(m, 0.0), limit.surface) for m, limit in zip(multipliers, active, strict=False)
        ]
        return [(1.0, objective), *terms]


def _excess(limits: list[Limit], bounds: list[float]) -> Function:
    """By how much each limit's surface exceeds its bound, in units of its scale."""
    scales = np.array([limit.surface.scale for limit in limits])

    def function(point: Array) -> tuple[Array, Array]:
        values, gradients = (
            np.concatenate(part) for part in zip(*(x.surface.predict(point[None]) for x in limits), strict=True)
        )
        return (values - bounds) / scales, gradients / scales[:, None]

    return function
