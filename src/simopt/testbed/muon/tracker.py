"""The built-in engine: all muons stepped together through the iron, in single precision.

Each magnet is cut into a fixed number of slices. A muon drifts to the middle of a slice, where the material
and the field at its position give it a kick, a Gaussian deflection and a loss of energy for the whole slice.

Random numbers come from fixed, shuffled pools of quantiles. Each slice draws one offset into each pool, and
muon i reads at offset + i. That costs no generator calls per muon, and gives a muon the same draws at every
design, whatever happens to the others.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from simopt.problem import Array
from simopt.testbed.muon import iron
from simopt.testbed.muon.geometry import Magnet
from simopt.testbed.muon.muons import MIN_MOMENTUM, initial_states

Single = NDArray[np.float32]

GEV_PER_TESLA_METRE = 0.299792458
BLOCK = 8_192
"""Muons stepped at once: few enough to stay in the processor's cache."""
POOL = 2**19
MIN_COSINE = 0.3
"""A muon at a wider angle to the beam than this cosine, 73°, is on its way out and is dropped."""

# NumPy's maximum is vectorised for two arrays, but not for an array and a number.
_LEAST_P = np.full(BLOCK, MIN_MOMENTUM, np.float32)
_LEAST_SQUARE = np.full(BLOCK, MIN_COSINE**2, np.float32)
_SIGN_BIT = np.uint32(2**31)


class _Slice(NamedTuple):
    z: float
    thickness: float
    dx: float
    dy: float
    gap: float
    field: float


@dataclass(frozen=True)
class Tracker:
    """Transport with ``slices`` steps in each magnet."""

    slices: int = 10

    def __call__(self, magnets: Sequence[Magnet], muons: Array, rng: np.random.Generator) -> Array:
        """(n, 7) muons -> (n, 5): x, y, dx/dz, dy/dz and p after the last magnet; zeros for a lost muon."""
        exits = np.zeros((len(muons), 5))
        plan = [self._slice(magnet) for magnet in magnets]
        for first in range(0, len(muons), BLOCK):
            offsets = rng.integers(POOL, size=(len(magnets), self.slices, 3)).tolist()
            beam = _Beam(muons[first : first + BLOCK])
            for slices, draws in zip(plan, offsets, strict=True):
                beam.drop_lost()
                for cut, draw in zip(slices, draws, strict=False):
                    beam.cross(cut, draw)
            beam.drop_lost()
            beam.drift_to(magnets[-1].end)
            exits[first + beam.index] = np.vstack([beam.position, beam.direction * beam.secant, beam.p]).T
        return exits

    def _slice(self, magnet: Magnet) -> list[_Slice]:
        count = self.slices if magnet.length > 0.25 else 1  # the end piece is thinner than a slice
        cuts = []
        for fraction in ((index + 0.5) / count for index in range(count)):
            dx, dy, gap = magnet.section(fraction)
            z = magnet.start + fraction * magnet.length
            cuts.append(_Slice(z, magnet.length / count, dx, dy, gap, magnet.field))
        return cuts


class _Beam:
    """The muons of one block that are still going, all at the same z.

    ``position`` and ``direction`` are (2, n): x and y, and their direction cosines. ``secant`` is 1 / cos θ.
    """

    def __init__(self, muons: Array) -> None:
        position, direction = initial_states(muons)
        self.z = 0.0
        self.position = (position[:2] - position[2] * direction[:2] / direction[2]).astype(np.float32)
        self.direction = direction[:2].astype(np.float32)
        self.secant = (1 / direction[2]).astype(np.float32)
        self.p, self.charge = muons[:, 0].astype(np.float32), muons[:, 3].astype(np.float32)
        self.index = np.arange(len(muons))

    def drop_lost(self) -> None:
        going = np.flatnonzero((self.p > MIN_MOMENTUM) & (self.secant < 0.999 / MIN_COSINE))
        if len(going) < len(self.index):
            self.position, self.direction = self.position.take(going, 1), self.direction.take(going, 1)
            self.secant, self.p, self.charge = self.secant[going], self.p[going], self.charge[going]
            self.index = self.index[going]

    def drift_to(self, z: float) -> None:
        self.position += self.direction * (self.secant * (z - self.z))
        self.z = z

    def cross(self, cut: _Slice, offsets: list[int]) -> None:
        """Apply one slice. Masks multiply rather than select, and arrays are reused: both are much faster."""
        self.drift_to(cut.z)
        across, above = np.abs(self.position)
        across -= cut.dx + cut.gap / 2
        above -= cut.dy
        beside = np.abs(across)
        beside -= cut.gap / 2  # the distance from the gap, as `above` is: the two are equal on the mitres
        depth = np.maximum(beside, above)
        filled = ((depth > 0) & (depth < cut.dx)).astype(np.float32)
        crossings = filled * self.secant  # the path in iron, in thicknesses

        normals, log_exponentials = _pools()
        before = self.p
        self.p = iron.step_loss(before, cut.thickness, self._read(log_exponentials, offsets[0]))
        self.p *= crossings
        np.subtract(before, self.p, out=self.p)
        np.maximum(self.p, _LEAST_P[: len(before)], out=self.p)
        inverse = 2 / (before + self.p)

        # Per metre along z, dp_x = -q B_y and dp_y = q B_x, whatever the muon's direction.
        vertical = filled * self.charge
        vertical *= GEV_PER_TESLA_METRE * cut.field * cut.thickness
        sideways = vertical * (beside > above)
        vertical -= sideways
        _flip(sideways, across)
        _flip(vertical, self.position[0] * self.position[1])
        spread = np.sqrt(crossings)
        spread *= iron.SCATTERING * math.sqrt(cut.thickness / iron.RADIATION_LENGTH)
        for direction, bend, offset in zip(self.direction, (sideways, vertical), offsets[1:], strict=True):
            kick = self._read(normals, offset)
            kick *= spread
            kick += bend
            kick *= inverse
            direction += kick

        squares = self.direction * self.direction
        self.secant = 1 / np.sqrt(np.maximum(1 - squares[0] - squares[1], _LEAST_SQUARE[: len(before)]))

    def _read(self, pool: Single, offset: int) -> Single:
        return pool[offset:].take(self.index, mode="wrap")


def _flip(values: Single, signs: Single) -> None:
    """Negate ``values`` in place where ``signs`` is negative, by the sign bit."""
    bits = values.view(np.uint32)
    bits ^= signs.view(np.uint32) & _SIGN_BIT


@functools.cache
def _pools() -> tuple[Single, Single]:
    """Standard normals, and logarithms of Exp(1); each is followed by its own beginning."""
    rng, levels = np.random.default_rng(0), (np.arange(POOL) + 0.5) / POOL
    normals, log_exponentials = (
        np.resize(rng.permutation(pool), POOL + BLOCK) for pool in (ndtri(levels), np.log(-np.log(levels)))
    )
    return normals.astype(np.float32), log_exponentials.astype(np.float32)
