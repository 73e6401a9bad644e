"""The known constraints in search coordinates: their values, their slopes, and whether a design meets them."""

from collections.abc import Sequence

import numpy as np

from simopt.problem.arrays import Array, Mask
from simopt.problem.coordinates import Coordinates
from simopt.problem.requirement import Requirement, Rows

DIFFERENCE = 1e-7
"""The step of a forward difference: about the root of the machine's precision."""
SLACK = 1e-12
"""The share of the size of its terms by which rounding may break a constraint, as 0.1 + 0.2 <= 0.3 is broken."""
NEAR = 1e-4
"""A breach above this share of a constraint's change over one unit is not worth testing for rounding."""


class Region:
    """The functions are only ever called inside the bounds and on the levels, where the user meant them to be."""

    def __init__(self, box: Coordinates, requirements: Sequence[Requirement]) -> None:
        self.box = box
        self._last: tuple[bytes, Array] = b"", np.empty(0)
        steps = np.eye(box.dimension if requirements else 1, box.dimension)
        around = np.vstack([np.zeros(box.dimension), steps, -steps])
        self.rows = Rows(requirements, box.to_psi(around))
        self.equal = self.rows.equal
        values = self.values(around)
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0).max(axis=0)
        self.scale = np.where(changes > 0, changes, 1.0)
        """Each row's largest change over one unit from the start, by which solvers divide it."""

    def values(self, designs: Array) -> Array:
        """(dimension,) -> (rows,), or (n, dimension) -> (n, rows)."""
        values = self.rows(self.box.to_psi(np.atleast_2d(designs)))
        return values if np.ndim(designs) > 1 else values[0]

    def breaches(self, values: Array) -> Array:
        return np.where(self.equal, np.abs(values), np.maximum(values, 0))

    def slopes(self, design: Array) -> Array:
        """(rows, dimension) at one rounded design, by forward differences: to the next level, if there are levels.

        Categories get zero. Solvers ask at one design several times in a row, so the last answer is kept.
        """
        known, slopes = self._last
        if known != design.tobytes():
            self._last = known, slopes = design.tobytes(), self._differences(design)
        return slopes.copy()

    def _differences(self, design: Array) -> Array:
        box, step = self.box, DIFFERENCE * np.maximum(1, np.abs(design))
        to = np.where(design + step <= box.high, design + step, box.clip(design - step))
        if box.discrete.any():
            to = np.where(box.discrete, box.shift(design, np.where(design < box.high, 1, -1)), to)
        wanted = np.flatnonzero(~box.categorical)
        points = np.tile(design, (len(wanted) + 1, 1))
        points[np.arange(1, len(points)), wanted] = to[wanted]
        values, slopes = self.values(points), np.zeros((len(self.equal), box.dimension))
        with np.errstate(invalid="ignore", divide="ignore"):
            slopes[:, wanted] = (values[1:] - values[0]).T / (to - design)[wanted]
        return np.where(np.isfinite(slopes), slopes, 0)

    def slack(self, design: Array) -> Array:
        """By how much rounding alone may break each row at one design."""
        box = self.box
        psi = box.to_psi(design)[box.free]
        sizes = np.array([1.0 if p.log else abs(number) / p.unit for p, number in zip(box.varying, psi, strict=True)])
        return SLACK * np.abs(self.slopes(design)) @ (sizes + np.abs(design) + 1)

    def met(self, designs: Array) -> Mask:
        """(n, dimension) -> (n,): whether rounded designs meet every constraint, to within rounding."""
        values = self.values(designs)
        breaches = self.breaches(values)
        near = np.asarray((breaches <= NEAR * self.scale).all(axis=1) & (values[:, self.rows.strict] < 0).all(axis=1))
        for index in np.flatnonzero(near & breaches.any(axis=1)):
            near[index] = (breaches[index] <= self.slack(designs[index])).all()
        return near

    def holds(self, design: Array) -> bool:
        return bool(self.met(design[None])[0])
