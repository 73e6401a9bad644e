"""The coordinates in which methods search, with the bounds and the levels of each."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.problem.arrays import Array
from simopt.problem.parameter import MAX_VALUES, Parameter

MAX_PARAMETERS = 1_000
ROUNDING = 1e-9
"""In search coordinates, how far the trip through the user's units may move a design off a bound or a level."""


class Coordinates:
    """The map between ``psi``, every parameter in the user's units, and a ``design`` in search coordinates.

    Search coordinates leave out fixed parameters, put the start at the origin and count in each parameter's
    unit, so no method sees the user's units. ``low`` and ``high`` are the bounds there, infinite if open.
    ``discrete`` marks the coordinates that have levels, and ``categorical`` those of them that have no order.
    Unless they say otherwise, methods take one design (dimension,) or several (n, dimension).
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        if len(parameters) > MAX_PARAMETERS:
            raise SimoptError(
                f"The problem has {len(parameters):,} parameters and the limit is {MAX_PARAMETERS:,}. "
                "Move those that stay fixed into the simulator."
            )
        self.parameters = tuple(parameters)
        self.names = tuple(p.name for p in parameters)
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise SimoptError(f"Parameter {twice[0]!r} is given twice. Rename or remove one.")
        self.varying = free = tuple(p for p in parameters if p.low < p.high)
        """The parameter of each coordinate."""
        if not free:
            raise SimoptError("No parameter is free to change. Give at least one a range.")
        self.dimension = len(free)
        self.free = np.array([p.low < p.high for p in parameters])
        self.discrete = np.array([p.discrete for p in free])
        self.categorical = np.array([p.categorical for p in free])
        self._whole = np.array([p.integer and not p.values for p in free])
        self._any_discrete = bool(self.discrete.any())
        self._log = np.array([p.log and not p.values for p in free])
        self._any_log = bool(self._log.any())
        self._unit = np.array([p.unit for p in free])
        self._limits = np.array([[p.low, p.high] for p in free], dtype=np.float64).T
        self._limits[0, self._whole & self._log] = np.maximum(self._limits[0, self._whole & self._log], 1)
        self._centre_on(np.array([p.first for p in parameters], dtype=np.float64))

    def _centre_on(self, start: Array) -> None:
        self.start, origin = start, start[self.free].tolist()
        self.low, self.high = (
            np.array([p.warp(b) - p.warp(o) for p, b, o in zip(self.varying, side, origin, strict=True)]) / self._unit
            for side in self._limits.tolist()
        )
        self._listed: dict[int, tuple[Array, Array]] = {}
        """For a coordinate with ``values``: their places in search coordinates, and their numbers in ``psi``."""
        for index, p in enumerate(self.varying):
            if p.values:
                places = p.positions - p.positions[np.searchsorted(p.numbers, origin[index])]
                self._listed[index], self.low[index], self.high[index] = (places, p.numbers), places[0], places[-1]
        if self._whole.any():  # to the last bit, as ``round`` gives them
            with np.errstate(invalid="ignore", divide="ignore"):
                self.low[self._whole], self.high[self._whole] = self._place(self._limits)[:, self._whole]
        self.__dict__.pop("levels", None)

    @cached_property
    def levels(self) -> tuple[Array | None, ...]:
        """Each coordinate's levels, rising. None if it is continuous, or an integer with too many to list."""
        levels: list[Array | None] = [None] * self.dimension
        for index, p in enumerate(self.varying):
            if p.values:
                levels[index] = self._listed[index][0]
            elif p.count <= MAX_VALUES:
                numbers, origin = np.arange(p.low, p.high + 1), self.start[self.free][index]
                levels[index] = (np.log(numbers / origin) if p.log else numbers - origin) / self._unit[index]
        return tuple(levels)

    def clip(self, design: Array) -> Array:
        """The nearest design inside the bounds."""
        return np.minimum(np.maximum(design, self.low), self.high)

    def round(self, design: Array) -> Array:
        """The nearest design inside the bounds and on the levels, whatever the known constraints say."""
        design = self.clip(design)
        return np.where(self.discrete, self._place(self._numbers(design)), design) if self._any_discrete else design

    def shift(self, design: Array, steps: Any) -> Array:
        """A rounded design with each discrete coordinate moved by ``steps`` levels, as far as the bounds allow."""
        numbers, steps = self._numbers(design), np.broadcast_to(steps, np.shape(design))
        moved = np.clip(numbers + steps * self._whole, *self._limits)
        for index, (_, listed) in self._listed.items():
            rank = np.searchsorted(listed, numbers[..., index]) + steps[..., index].astype(int)
            moved[..., index] = listed[np.clip(rank, 0, len(listed) - 1)]
        return np.where(self.discrete, self._place(moved), self.clip(design))

    def neighbours(self, design: Array) -> Array:
        """(n, dimension): one design with a coordinate on the next level up or down, or in any other category."""
        design = self.round(design)

        def changes() -> Iterator[tuple[int, float]]:
            up, down = self.shift(design, 1), self.shift(design, -1)
            for index in np.flatnonzero(self.discrete).tolist():
                places = self._listed[index][0] if self.categorical[index] else (down[index], up[index])
                yield from ((index, place) for place in places if place != design[index])

        found = [np.where(np.arange(self.dimension) == index, place, design) for index, place in changes()]
        return np.array(found).reshape(-1, self.dimension)

    def to_psi(self, design: Array, *, clip: bool = True) -> Array:
        """(dimension,) -> (parameters,), inside the bounds and on the levels.

        Without ``clip``, a design from elsewhere may stay outside the bounds and between the levels.
        """
        psi = np.empty((*np.shape(design)[:-1], len(self.start)))
        psi[:] = self.start
        psi[..., self.free] = self._numbers(design, clip)
        return psi

    def to_design(self, psi: Array) -> Array:
        """(parameters,) -> (dimension,). Values on a log scale must be above zero."""
        return self._place(np.asarray(psi, dtype=np.float64)[..., self.free])

    def named(self, psi: Array) -> dict[str, Any]:
        """One ``psi`` by name, with text for a category and an ``int`` for an integer."""
        return {p.name: p.shown(number) for p, number in zip(self.parameters, psi.tolist(), strict=True)}

    def _numbers(self, design: Array, clip: bool = True) -> Array:
        start, change = self.start[self.free], design * self._unit
        moved = start + change
        if self._any_log:
            moved[..., self._log] = start[self._log] * np.exp(np.clip(change[..., self._log], -600, 600))
        if self._any_discrete:
            nearest = np.where(self._whole, np.rint(moved) + 0.0, moved)
            for index, (places, listed) in self._listed.items():
                at = np.asarray(design)[..., index]
                nearest[..., index] = listed[np.searchsorted((places[1:] + places[:-1]) / 2, at)]
                if not clip:
                    moved[..., index] = _interpolate(at, places, listed)
            if clip:
                moved = nearest
            else:
                with np.errstate(divide="ignore"):
                    moved = np.where(np.abs(self._place(nearest) - design) <= ROUNDING, nearest, moved)
        return np.minimum(np.maximum(moved, self._limits[0]), self._limits[1]) if clip else moved

    def _place(self, numbers: Array) -> Array:
        start = self.start[self.free]
        change = numbers - start
        change[..., self._log] = np.log(numbers[..., self._log] / start[self._log])
        design = change / self._unit
        for index, (places, listed) in self._listed.items():
            design[..., index] = _interpolate(numbers[..., index], listed, places)
        return design

    @property
    def combinations(self) -> float:
        """The number of designs, valid or not; infinite if a coordinate is continuous or open."""
        return math.prod(float(p.count) for p in self.varying)


def _interpolate(at: Array, knots: Array, values: Array) -> Array:
    """Piecewise linear, and continued beyond the ends."""
    below, above = ((values[i] - values[j]) / (knots[i] - knots[j]) for i, j in ((0, 1), (-1, -2)))
    return np.interp(at, knots, values) + below * np.minimum(at - knots[0], 0) + above * np.maximum(at - knots[-1], 0)
