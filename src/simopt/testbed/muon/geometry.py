"""The shield: a fixed absorber, six tapered magnets and an end piece, along the beam axis z.

``psi`` is in centimetres: six half-lengths dZ, then (dXIn, dXOut, dYIn, dYOut, gapIn, gapOut) per magnet.
Everything else is in metres and tesla. Across the beam a magnet is a frame of iron with mitred corners:

    core           |x| < dX                       field along y
    return yokes   dX + gap < |x| < 2 dX + gap    the opposite field
    top, bottom    dY < |y| < dY + dX             field along ±x, closing the flux
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array, Parameter, Space
from simopt.problem.arrays import as_array

DENSITY = 7.87
"""Of iron, in g/cm³ or t/m³."""
FIELD = 1.7
LEAD_IN = 0.8
"""The part of the shield's length that lies before the absorber's face, which is at z = 0."""

_HALF_LENGTHS = (208, 207, 281, 248, 305, 242)
_SECTIONS = (
    (72, 51, 29, 46, 10, 7),
    (54, 38, 46, 192, 14, 9),
    (10, 31, 35, 31, 51, 11),
    (3, 32, 54, 24, 8, 8),
    (22, 32, 209, 35, 8, 13),
    (33, 77, 85, 241, 9, 26),
)
BASELINE = np.r_[_HALF_LENGTHS, np.ravel(_SECTIONS)].astype(np.float64)
BASELINE.flags.writeable = False

# kind -> lower bound, upper bound and step. The published bounds, widened until the baseline is inside.
_RANGES = {"dZ": (175, 325, 15), "dX": (2, 100, 5), "dY": (20, 250, 15), "gap": (2, 70, 5)}


@dataclass(frozen=True)
class Magnet:
    """One tapered frame of iron. Each pair holds the value at the entry and at the exit."""

    start: float
    length: float
    dx: tuple[float, float]
    dy: tuple[float, float]
    gap: tuple[float, float]
    field: float
    """The core's field along +y."""

    @property
    def end(self) -> float:
        return self.start + self.length

    def section(self, fraction: Any) -> tuple[Any, ...]:
        """dX, dY and the gap at ``fraction`` of the length, a number or an array."""
        return tuple(first + (last - first) * fraction for first, last in (self.dx, self.dy, self.gap))

    @property
    def volume(self) -> float:
        """By Simpson's rule, which is exact because the area is quadratic in z."""
        entry, middle, exit_ = (8 * x * (x + y) + 4 * gap * x for x, y, gap in map(self.section, (0, 0.5, 1)))
        return self.length * (entry + 4 * middle + exit_) / 6


def shield_space() -> Space:
    """The 42 parameters, such as ``dZ1`` and ``gapOut6``, starting at the baseline."""
    names = [("dZ", f"{magnet}") for magnet in range(1, 7)] + [
        (kind, f"{end}{magnet}") for magnet in range(1, 7) for kind in ("dX", "dY", "gap") for end in ("In", "Out")
    ]
    parameters = []
    for (kind, suffix), start in zip(names, BASELINE.tolist(), strict=True):
        low, high, step = _RANGES[kind]
        parameters.append(Parameter(kind + suffix, start, low, high, step=step))
    return Space(parameters)


def magnets(psi: Any) -> list[Magnet]:
    """The eight pieces of iron in the beam's order. The gap is ceil(max(100 / dY, gap)) in centimetres."""
    psi = _checked(psi)
    pieces = [Magnet(0.0, 4.52, (0.5, 0.5), (1.3, 1.3), (0.02, 0.02), 1.6)]
    start = pieces[0].end + 0.2
    for index, (dx, dy, gap) in enumerate(psi[6:].reshape(6, 3, 2)):
        gap = np.ceil(np.maximum(100 / dy, gap))
        pairs = [tuple((pair / 100).tolist()) for pair in (dx, dy, gap)]
        length = (2 * float(psi[index]) - 10) / 100
        pieces.append(Magnet(start, length, pairs[0], pairs[1], pairs[2], FIELD if index < 3 else -FIELD))
        start += length + 0.1
    last = pieces[-1]
    x, y, gap = last.dx[1], last.dy[1], last.gap[1]
    return [*pieces, Magnet(last.end, 0.2, (x, x), (y, y), (gap, gap), last.field)]


def length(psi: Any) -> float:
    """In metres: 2 Σ dZ + 562 cm."""
    return float(2 * _checked(psi)[:6].sum() + 562) / 100


def mass(psi: Any) -> float:
    """In kilotonnes, the absorber and the end piece included."""
    return DENSITY * sum(magnet.volume for magnet in magnets(psi)) / 1000


def _checked(psi: Any) -> Array:
    values = as_array(psi, "A shield's parameters")
    if values.shape != BASELINE.shape:
        raise SimoptError(
            f"A shield has {len(BASELINE)} parameters, but got shape {values.shape}. "
            "Give six half-lengths, then six sizes for each magnet, in centimetres."
        )
    if not (np.isfinite(values).all() and values.min() > 0 and values[:6].min() > 5):
        raise SimoptError(
            "A shield's sizes must be finite and above zero, and its half-lengths above 5 cm. "
            "Keep them inside the problem's bounds."
        )
    return values
