"""Named parameters, and the coordinates in which methods search them."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simopt.errors import SimoptError
from simopt.problem.arrays import Array

MAX_PARAMETERS = 1_000
STEPS_PER_RANGE = 6


@dataclass(frozen=True)
class Parameter:
    """One number of a design, in the user's units. Equal bounds fix it.

    ``start`` defaults to the middle of the bounds. ``step`` is a change that matters, in natural logarithms
    if ``log``. It defaults to a sixth of the range, or with an open side to half the start's size.
    """

    name: str
    start: float | None = None
    low: float = -math.inf
    high: float = math.inf
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        if fault := self._fault():
            raise SimoptError(f"Parameter {self.name!r}: {fault}")

    def _fault(self) -> str | None:
        low, high, start = self.low, self.high, self.start
        if not low <= high:
            return f"the lower bound {low:g} is above the upper bound {high:g}. Swap them."
        if start is None and not (math.isfinite(low) and math.isfinite(high)):
            return "it has an open bound and no start. Give it a start."
        if start is not None and not math.isfinite(start):
            return f"the start is {start}. Give a finite number."
        if start is not None and not low <= start <= high:
            return f"the start {start:g} is outside the bounds [{low:g}, {high:g}]. Move one of them."
        if self.log and (-math.inf < low <= 0 or (start is not None and start <= 0)):
            return "a log scale needs a start and bounds above zero. Raise them, or use a linear scale."
        if self.step is not None and not 0 < self.step < math.inf:
            return f"the step is {self.step:g}. Give a number above zero."
        return None

    def note(self, value: float) -> str:
        """What a reader should know about ``value``: that it is fixed, or that a bound holds it back."""
        if self.low == self.high:
            return "fixed"
        nearest = min(abs(self.warp(value) - self.warp(bound)) for bound in (self.low, self.high))
        return "on a bound" if nearest <= 1e-6 * self.unit else ""

    def warp(self, value: float) -> float:
        """``value`` on the parameter's scale."""
        if not self.log:
            return value
        return math.log(value) if value > 0 else -math.inf

    @property
    def first(self) -> float:
        """The value that the search starts from."""
        if self.start is not None or self.low == self.high:
            return self.low if self.start is None else self.start
        return math.sqrt(self.low * self.high) if self.log else (self.low + self.high) / 2

    @property
    def unit(self) -> float:
        """The change, on the parameter's scale, that is 1 in search coordinates."""
        if self.step is not None:
            return self.step
        width = self.warp(self.high) - self.warp(self.low)
        if math.isfinite(width):
            return width / STEPS_PER_RANGE
        return 1.0 if self.log else abs(self.first) / 2 or 1.0


class Space:
    """The map between ``psi``, every parameter in the user's units, and a ``design`` in search coordinates.

    Search coordinates leave out fixed parameters, put the start at the origin and count in each parameter's
    unit, so no method sees the user's units. ``low`` and ``high`` are the bounds there, infinite if open.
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
        free = [p for p in parameters if p.low < p.high]
        if not free:
            raise SimoptError("No parameter is free to change. Give at least one a range.")
        self.dimension = len(free)
        self.start = np.array([p.first for p in parameters], dtype=np.float64)
        self.free = np.array([p.low < p.high for p in parameters])
        self._log = np.array([p.log for p in free])
        self._unit = np.array([p.unit for p in free])
        self._limits = np.array([[p.low, p.high] for p in free], dtype=np.float64).T
        self.low = np.array([p.warp(p.low) - p.warp(p.first) for p in free]) / self._unit
        self.high = np.array([p.warp(p.high) - p.warp(p.first) for p in free]) / self._unit

    def clip(self, design: Array) -> Array:
        """The nearest design, or designs, inside the bounds."""
        return np.minimum(np.maximum(design, self.low), self.high)

    def contains(self, design: Array) -> bool:
        return bool(np.all((self.low - 1e-9 <= design) & (design <= self.high + 1e-9)))

    def to_psi(self, design: Array, *, clip: bool = True) -> Array:
        """(dimension,) -> (parameters,). With ``clip``, never outside the bounds, whatever the rounding."""
        start, change = self.start[self.free], design * self._unit
        moved = start + change
        moved[self._log] = start[self._log] * np.exp(np.clip(change[self._log], -600, 600))
        psi = self.start.copy()
        psi[self.free] = np.minimum(np.maximum(moved, self._limits[0]), self._limits[1]) if clip else moved
        return psi

    def to_design(self, psi: Array) -> Array:
        """(parameters,) -> (dimension,). Values on a log scale must be above zero."""
        start, value = self.start[self.free], np.asarray(psi, dtype=np.float64)[self.free]
        change = value - start
        change[self._log] = np.log(value[self._log] / start[self._log])
        return change / self._unit

    def named(self, psi: Array) -> dict[str, float]:
        return dict(zip(self.names, psi.tolist(), strict=True))
