"""The designs that may be simulated: inside the bounds, on the levels, and meeting the known constraints."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from simopt.errors import SimoptError, warn
from simopt.problem.arrays import Array, Mask
from simopt.problem.coordinates import ROUNDING, Coordinates
from simopt.problem.parameter import STEPS_PER_RANGE, Parameter
from simopt.problem.region import Region
from simopt.problem.requirement import Requirement

MAX_LISTED = 20_000
"""Up to this many combinations of levels are all tested, which makes ``snap``, ``sample`` and ``size`` exact."""
TIDY_DIGITS, TIDY_DISTANCE = (3, 6, 9), 1e-4
"""How a moved start may be shortened, and by how much, in search coordinates, that may move it."""
REJECTION_ROUNDS = 20
"""Random designs are projected once this many times the number wanted have been drawn and found invalid."""


class Space(Coordinates):
    """Search coordinates, and the known constraints that no simulated design may break.

    ``require`` holds functions of ``psi`` that are at most zero for a valid design, SciPy's constraints, or
    ``Requirement``s. If the parameters' starts break one, ``start`` is the nearest valid design instead, so the
    origin is always valid.

    Raises:
        SimoptError: No valid design can be found.
    """

    def __init__(self, parameters: Sequence[Parameter], require: Sequence[Any] = ()) -> None:
        super().__init__(parameters)
        self.requirements = tuple(
            Requirement.of(given, f"require[{index}]", len(parameters)) for index, given in enumerate(require)
        )
        self._region = Region(self, self.requirements)
        self.constrained = bool(len(self._region.equal))
        """Whether there are known constraints."""
        self.plain = not (self.constrained or self.discrete.any())
        """Whether every design inside the bounds is valid."""
        if self.constrained:
            self._make_start_valid()

    def _make_start_valid(self) -> None:
        from simopt.problem import projection

        region, origin, before = self._region, np.zeros(self.dimension), self.named(self.start)
        if region.holds(origin):
            return
        breaches = region.breaches(region.values(origin))
        broken = (breaches > region.slack(origin)) | (region.rows.strict & (region.values(origin) >= 0))
        names = ", ".join(dict.fromkeys(np.array(region.rows.names)[broken if broken.any() else breaches > 0]))
        listed = self.designs
        found = projection.find(region) if listed is None else projection.nearest(region, origin, listed)
        if found is None:
            raise SimoptError(
                f"No design {'was found that meets' if listed is None else 'meets'} all of `require` inside the "
                f"bounds; the start breaks {names}. Loosen the constraints or the bounds"
                + (", or give a start that meets them." if listed is None else ".")
            )
        self._move_start(self.to_psi(projection.settle(region, found)))
        del self.designs
        self._region = Region(self, self.requirements)
        if any(p.start is not None for p in self.varying):
            moved = {name: value for name, value in self.named(self.start).items() if value != before[name]}
            shown = ", ".join(f"{n} = {v if isinstance(v, str) else format(v, '.6g')}" for n, v in moved.items())
            warn(f"The start breaks {names}, so it was moved to the nearest valid design: {shown:.300}.")

    def _move_start(self, psi: Array) -> None:
        """To a valid ``psi``, with as few digits as keep it so: 0.25 rather than 0.2500000000000001."""
        region, origin, real = self._region, np.zeros(self.dimension), np.flatnonzero(self.free)[~self.discrete]
        for digits in TIDY_DIGITS:
            tidy = psi.copy()
            tidy[real] = [float(f"{number:.{digits}g}") for number in psi[real]]
            near = np.abs(self.to_design(tidy) - self.to_design(psi)).max() < TIDY_DISTANCE
            if near and all(p.low <= number <= p.high for p, number in zip(self.parameters, tidy, strict=True)):
                self._centre_on(tidy)
                if (region.values(origin)[~region.equal] <= 0).all() and Region(self, self.requirements).holds(origin):
                    return
        self._centre_on(psi)

    def snap(self, design: Array) -> Array:
        """The nearest valid design, for one design or each of several. A valid design is left as it is.

        Where the known constraints are not convex, or mix with many levels, the design is valid and near but
        may not be the nearest. Mending a broken constraint takes milliseconds: screen many candidates with ``valid``.
        """
        rounded = self.round(design)
        if not self.constrained:
            return rounded
        if rounded.ndim > 1:
            return np.array([self.snap(one) for one in design]).reshape(rounded.shape)
        from simopt.problem import projection

        region, origin = self._region, np.zeros(self.dimension)
        if region.holds(rounded):
            return projection.settle(region, rounded) if rounded.any() else rounded
        target = np.where(np.isfinite(design), design, np.nan_to_num(rounded, posinf=0, neginf=0))
        if self.designs is not None:
            return self.designs[projection.distances(region, target, self.designs).argmin()].copy()
        found = projection.project(region, target)
        if found is None or projection.distances(region, target, found) > projection.distances(region, target, origin):
            found = projection.walk(region, target, origin)
            again = projection.project(region, target, found)
            if again is not None and np.less(*projection.distances(region, target, np.array([again, found]))):
                found = again
        return projection.settle(region, found) if found.any() else found

    def valid(self, designs: Array) -> Mask:
        """(n, dimension) -> (n,): whether each is inside the bounds, on the levels and meets the known constraints."""
        rounded = self.round(designs)
        valid = np.asarray((np.abs(rounded - designs) <= ROUNDING).all(axis=1))
        if self.constrained:
            valid[valid] = self._region.met(rounded[valid])
        return valid

    def contains(self, design: Array) -> bool:
        """Whether one design is valid."""
        inside = bool(np.all((self.low - ROUNDING <= design) & (design <= self.high + ROUNDING)))
        return inside and (self.plain or bool(self.valid(np.atleast_2d(design)).all()))

    def inequalities(self, design: Array) -> Array:
        """The known inequalities, met at or below zero, after ``round``: (k,) for one design, or (n, k)."""
        return self._region.values(design)[..., ~self._region.equal]

    def equalities(self, design: Array) -> Array:
        """The known equalities, met at zero, after ``round``: (k,) for one design, or (n, k)."""
        return self._region.values(design)[..., self._region.equal]

    def jacobians(self, design: Array) -> tuple[Array, Array]:
        """The slopes (k, dimension) of the inequalities and of the equalities at one design. Categories have none."""
        slopes = self._region.slopes(self.round(design))
        return slopes[~self._region.equal], slopes[self._region.equal]

    @cached_property
    def designs(self) -> Array | None:
        """Every valid design, (size, dimension); None if there are too many combinations to list."""
        levels = [level for level in self.levels if level is not None] if self.combinations <= MAX_LISTED else []
        if len(levels) < self.dimension:
            return None
        designs = self.round(np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1).reshape(-1, self.dimension))
        return designs[self.valid(designs)]

    @property
    def size(self) -> float:
        """The number of valid designs, or an upper limit where ``designs`` is None. It may be infinite."""
        return self.combinations if self.designs is None else len(self.designs)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """(count, dimension) random valid designs, which may repeat. An open side ends 6 units from the start.

        They are uniform, unless the known constraints leave so little room that they have to be projected.
        """
        if self.constrained and self.designs is not None:
            return self.designs[rng.integers(len(self.designs), size=count)]
        low, high = np.nan_to_num([self.low, self.high], neginf=-STEPS_PER_RANGE, posinf=STEPS_PER_RANGE)
        # The integers at the ends get as wide a share as their neighbours.
        low, high = (
            low - (self.shift(low, 1) - self.round(low)) / 2,
            high + (self.round(high) - self.shift(high, -1)) / 2,
        )
        found = np.empty((0, self.dimension))
        for _ in range(1 if self._region.equal.any() else REJECTION_ROUNDS):
            drawn = self.round(rng.uniform(low, high, (count, self.dimension)))
            for index, (places, _) in self._listed.items():
                drawn[:, index] = rng.choice(places, count)
            valid = self.valid(drawn)
            found = np.vstack([found, drawn[valid]])
            if len(found) >= count:
                return found[:count]
        return np.vstack([found, self.snap(drawn[~valid][: count - len(found)])])
