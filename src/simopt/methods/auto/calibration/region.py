"""The trust region, and the step to the model's least loss inside it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from simopt.methods.auto.calibration.model import Model
from simopt.problem import Array, Space

Function = Callable[[Array], Array]
ACTIVE = 1e-6
"""A bound or constraint that is this many radii away, or fewer, holds the design back."""
NEIGHBOURS_TRIED = 2
"""The most promising changes of an integer for which the real parameters are optimised again."""
SCATTERED = 60
"""Random designs, besides those along the axes, among which the most informative is chosen."""
PROJECTED = 12
"""Invalid ones that are moved to the nearest valid design, which takes milliseconds each."""
ITERATIONS = 25
"""Of Gauss-Newton on the model. SLSQP, which must learn the curvature, gets four times as many."""


@dataclass(frozen=True, eq=False)
class Region:
    """The valid designs within ``radius`` of ``centre`` in each coordinate, or within one level of it.

    ``cut`` is a plane (normal, offset) beyond which runs are expected to fail.
    """

    space: Space
    centre: Array
    radius: float
    cut: tuple[Array, float] | None = None

    @property
    def box(self) -> tuple[Array, Array]:
        space, centre = self.space, self.centre
        low, high = space.clip(centre - self.radius), space.clip(centre + self.radius)
        if space.discrete.any():
            return np.minimum(low, space.shift(centre, -1)), np.maximum(high, space.shift(centre, 1))
        return low, high

    def along_axes(self) -> Array:
        """A valid design for each coordinate, on the edge of the region, toward the side that has more room."""
        space, centre, (low, high) = self.space, self.centre, self.box
        upward, designs = space.high - centre > centre - space.low, []
        for axis in np.eye(space.dimension, dtype=bool):
            sides = space.round(np.where(axis, [np.where(upward, high, low), np.where(upward, low, high)], centre))
            if not space.contains(sides[0]):
                sides = np.array(sorted(space.snap(sides), key=lambda side: -np.linalg.norm(side - centre)))
            designs.append(sides[0])
        return np.array(designs)

    def scattered(self, rng: np.random.Generator) -> Array:
        """Valid designs at the centre, on each face, and at random in between."""
        space, centre, (low, high) = self.space, self.centre, self.box
        ways = np.clip(rng.standard_normal((SCATTERED, space.dimension)), -1, 1) * rng.uniform(0.2, 1, (SCATTERED, 1))
        ways = np.vstack([np.zeros(space.dimension), np.eye(space.dimension), -np.eye(space.dimension), ways])
        designs = space.round(centre + ways * np.where(ways > 0, high - centre, centre - low))
        if space.constrained:
            valid = space.valid(designs)
            designs = np.vstack([designs[valid], space.snap(rng.permutation(designs[~valid])[:PROJECTED])])
        return self.allowed(designs)

    def allowed(self, designs: Array) -> Array:
        """Those of ``designs`` on the working side of the cut."""
        return designs if self.cut is None else designs[designs @ self.cut[0] <= self.cut[1] + ACTIVE * self.radius]

    def steps(self, model: Model) -> Array:
        """Valid designs at or near the model's minimum, best first. With integers, there are several."""
        space = self.space
        found = [space.snap(self._solve(model, self.centre, np.ones(space.dimension, dtype=bool)))]
        if space.discrete.any():
            near = np.vstack([space.neighbours(found[0]), space.neighbours(self.centre)])
            tried = [found[0], self.centre, *near[np.argsort(self._profile(model, near))[:NEIGHBOURS_TRIED]]]
            found = [space.snap(self._solve(model, design, ~space.discrete)) for design in tried]
            found += list(near[space.valid(near)])
        designs = self.allowed(np.array(found))
        return designs[np.argsort(model.loss(designs), kind="stable")]

    def _profile(self, model: Model, designs: Array) -> list[float]:
        """The loss at each design after a Gauss-Newton step in the real parameters."""
        losses = []
        for design in designs:
            residuals, jacobian = model.residuals(design)
            free = jacobian[:, ~self.space.discrete]
            step = np.linalg.lstsq(free, -residuals)[0]
            step *= min(1.0, self.radius / (np.abs(step).max(initial=0) or 1.0))
            losses.append(float(np.sum((residuals + free @ step) ** 2)))
        return losses

    def _solve(self, model: Model, start: Array, free: np.ndarray) -> Array:
        """Minimise over the ``free`` coordinates, which are treated as real and counted in radii."""
        if not free.any():
            return start
        low, high = ((side - start)[free] / self.radius for side in self.box)
        low, high = np.minimum(low, 0), np.maximum(high, ACTIVE)
        size = np.linalg.norm(model.residuals(start)[0]) or 1.0

        def design(step: Array) -> Array:
            moved = start.copy()
            moved[free] += self.radius * step
            return moved

        def residuals(step: Array) -> tuple[Array, Array]:
            values, jacobian = model.residuals(design(step))
            return values / size, jacobian[:, free] * self.radius / size

        def loss(step: Array) -> tuple[float, Array]:
            values, jacobian = residuals(step)
            return float(values @ values), 2 * values @ jacobian

        def in_radii(kind: str, values: Function, slopes: Function) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda step: -values(design(step)),
                "jac": lambda step: -slopes(design(step))[:, free] * self.radius,
            }

        constraints = [in_radii(*each) for each in self._constraints(start, bool(self.space.discrete[free].any()))]
        zero, bounds = np.zeros(free.sum()), optimize.Bounds(low, high)
        if constraints:
            options = {"maxiter": 4 * ITERATIONS, "ftol": 1e-10}
            found = optimize.minimize(
                loss, zero, jac=True, method="SLSQP", bounds=bounds, constraints=constraints, options=options
            )
        else:
            found = optimize.least_squares(
                lambda s: residuals(s)[0], zero, lambda s: residuals(s)[1], bounds, "dogbox", max_nfev=ITERATIONS
            )
        return design(found.x) if np.isfinite(found.x).all() else start

    def _constraints(self, start: Array, linear: bool) -> Iterator[tuple[str, Function, Function]]:
        """The kind of each, its values, which are met at or below zero, and their slopes.

        The space rounds integers before it tests a design, so relaxed ones need the known constraints ``linear``.
        """
        space = self.space
        if self.cut is not None:
            yield "ineq", *_linear(np.array([-self.cut[1]]), self.cut[0][None], np.zeros_like(start))
        if not space.constrained:
            return
        for kind, values, slopes in (
            ("ineq", lambda d: np.nan_to_num(space.inequalities(d), posinf=1), lambda d: space.jacobians(d)[0]),
            ("eq", lambda d: np.nan_to_num(space.equalities(d), posinf=1), lambda d: space.jacobians(d)[1]),
        ):
            if len(values(start)):
                yield (kind, *_linear(values(start), slopes(start), start)) if linear else (kind, values, slopes)

    def normals(self, design: Array, gradient: Array) -> Array:
        """Unit normals (k, d) of the bounds and known constraints that keep ``design`` from going downhill."""
        space, near = self.space, ACTIVE * self.radius
        held = np.where(gradient > 0, design - space.low, space.high - design) <= near
        rows = [np.eye(space.dimension)[held]]
        if space.constrained:
            inequalities, equalities = space.jacobians(design)
            tight = space.inequalities(design) >= -near * np.linalg.norm(inequalities, axis=1)
            rows += [inequalities[tight & (inequalities @ gradient < 0)], equalities]
        normals = np.nan_to_num(np.vstack(rows), posinf=0, neginf=0)
        return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)


def _linear(values: Array, slopes: Array, origin: Array) -> tuple[Function, Function]:
    return lambda design: values + slopes @ (design - origin), lambda design: slopes


def separating_plane(working: Array, failing: Array) -> tuple[Array, float] | None:
    """The plane of widest margin with ``normal @ design <= offset`` on the working side; None if there is none.

    It bisects the shortest line between the two convex hulls (Bennett and Bredensteiner 2000).
    """
    origin, stiffness = working[0], 100.0  # the weight of the equations that make each side's shares add up to 1
    scale = np.abs(failing - origin).max()
    sides = np.r_[-np.ones(len(working)), np.ones(len(failing))]
    points = (np.vstack([working, failing]) - origin) / scale * sides[:, None]
    system = np.vstack([points.T, stiffness * (sides < 0), stiffness * (sides > 0)])
    shares = optimize.nnls(system, np.r_[np.zeros(len(origin)), stiffness, stiffness], maxiter=50 * len(sides))[0]
    line = shares @ points
    normal = line / (np.linalg.norm(line) or 1.0)
    inner, outer = (working @ normal).max(), (failing @ normal).min()
    return (normal, float(inner + outer) / 2) if outer > inner else None
