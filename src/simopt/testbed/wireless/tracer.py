"""The built-in model: an exact image-method ray tracer for rooms of boxes.

A path of length L in the straightened direction k, reflected by faces A and B, has the gain

    ± λ / (4πL) exp(-2πi L / λ) u_z · J_B J_A u_z,   J = R_TE I - (R_TM + R_TE) u uᵀ

where u is the unit vector across k that is nearest to the face's axis, u_z is that for the vertical, and the
sign changes with each horizontal face. The arithmetic is float32, with the paths on the last axis.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simopt.problem import Array
from simopt.testbed.wireless.beams import Beams, Floats, Sequences
from simopt.testbed.wireless.radio import REFLECTIONS, WAVELENGTH, Material, Paths
from simopt.testbed.wireless.rooms import Room

BLOCK = 512
"""Receivers traced at a time, so that the arrays stay in the processor's cache."""
ANGLES = 8192
"""Steps of the cosine in the tables of reflection coefficients."""
SKIN = 1e-4
"""Boxes block from this depth, so that no path is blocked by the face that it leaves."""
TINY = 1e-7
"""Stands in for a ray's component that is exactly zero."""


class Tracer:
    """Traces ``room`` with up to ``reflections``, which is 0, 1 or 2. Build one with ``tracer``."""

    def __init__(self, room: Room, reflections: int) -> None:
        self._sequences = Sequences(room, reflections)
        materials = list(dict.fromkeys([None, *(face.material for face in room.faces())]))
        self._table = np.concatenate([_table(material) for material in materials])
        used = [[materials.index(face.material if face else None) for face in pair] for pair in self._sequences.faces]
        flips = self._sequences.flips
        # By sequence: the faces' axes, their rows in the table, and the signs that straighten its two legs
        self._indices = np.concatenate([self._sequences.axes, (ANGLES + 1) * np.array(used).T], dtype=np.int32)
        self._signs = np.concatenate([flips[0] * flips[1], flips[1]], dtype=np.float32)
        # Along an axis, the ray o + t d is in a box between t = (centre - o) / d ∓ half / |d|.
        low, high = room.corners().transpose(1, 2, 0)
        centre, half = (low + high) / 2, (high - low) / 2 - SKIN
        slabs = [np.stack([centre, sign * half, -np.ones_like(half)], axis=-1) for sign in (-1, 1)]
        self._slabs = np.concatenate(slabs, axis=1, dtype=np.float32)
        # Once it has freed a block this large, glibc stops handing the work arrays back to the system after
        # each use. Faulting their pages in again would take longer than the tracing.
        np.empty(2**24, dtype=np.uint8)

    def paths(self, transmitter: Array, receivers: Array) -> Paths:
        """The paths from a point (3,) to at least one receiver (n, 3), all inside the room."""
        points = np.ones((4, len(receivers)), dtype=np.float32)
        points[:3] = receivers.T
        beams = self._sequences.beams(transmitter, points[:3].min(axis=1), points[:3].max(axis=1))
        starts = range(0, len(receivers), BLOCK)
        blocks = [self._trace(beams, points[:, start : start + BLOCK].copy()) for start in starts]
        return Paths(
            len(receivers),
            np.concatenate([start + receiver for start, (receiver, _) in zip(starts, blocks, strict=True)]),
            np.concatenate([gain for _, gain in blocks]),
        )

    def _trace(self, beams: Beams, points: Floats) -> tuple[NDArray[np.intp], NDArray[np.complex64]]:
        """The receiver and the gain of each path to homogeneous ``points`` (4, n)."""
        found = np.flatnonzero(beams.contain(points))
        firsts = np.arange(len(beams.sequence) + 1) * points.shape[1]
        bounds = np.searchsorted(found, firsts)
        counts = np.diff(bounds)
        receiver = found - firsts[:-1].repeat(counts)
        images, gaps = beams.images.repeat(counts, axis=-1), beams.gaps.repeat(counts, axis=-1)
        indices = self._indices[:, beams.sequence].repeat(counts, axis=-1)
        signs = self._signs[:, beams.sequence].repeat(counts, axis=-1)

        line = _take(points[:3], receiver) - images[2]
        line[line == 0] = TINY
        inverse = 1 / line
        along = _take(line.ravel(), indices[:2] * len(found) + np.arange(len(found)))
        turns = gaps / np.abs(along)
        blocked = self._blocked(images[2], inverse, turns[1], 1)
        once, twice = (np.s_[..., first:] for first in bounds[np.searchsorted(beams.reflections, [1, 2])])
        blocked[once] |= self._blocked(images[1][once], inverse[once] * signs[3:][once], *turns[once])
        blocked[twice] |= self._blocked(images[0][twice], inverse[twice] * signs[:3][twice], 0, turns[0][twice])

        clear = np.flatnonzero(~blocked)
        line, along, indices, sign = (_take(array, clear) for array in (line, along, indices, signs[2]))
        return receiver[clear], self._gain(line, along, indices[:2], indices[2:], sign)

    def _blocked(self, origin: Floats, inverse: Floats, start: Floats | int, end: Floats | int) -> NDArray[np.bool_]:
        """Whether each ray origin + t / inverse, both (3, n), meets a box between the two values of t."""
        terms = np.empty((3, *origin.shape), dtype=np.float32)
        terms[:, 0] = inverse
        np.abs(inverse, out=terms[:, 1])
        np.multiply(origin, inverse, out=terms[:, 2])
        boxes = self._slabs.shape[1] // 2
        times = self._slabs[0] @ terms[0]
        enter, leave = times[:boxes], times[boxes:]
        other = np.empty_like(times)
        for axis in (1, 2):
            np.matmul(self._slabs[axis], terms[axis], out=other)
            np.maximum(enter, other[:boxes], out=enter)
            np.minimum(leave, other[boxes:], out=leave)
        return np.asarray(((enter < leave) & (enter < end) & (start < leave)).any(axis=0))

    def _gain(
        self, line: Floats, along: Floats, axes: NDArray[np.int32], rows: NDArray[np.int32], sign: Floats
    ) -> NDArray[np.complex64]:
        """The module's formula multiplied out: u_a · u_b = h_ab / √(h_aa h_bb), h_ab = δ_ab - k_a k_b."""
        level = line[0] ** 2 + line[1] ** 2
        square = level + line[2] ** 2
        length = np.sqrt(square)
        k = along / length
        coefficients = self._table.take(rows + (np.abs(k) * ANGLES + 0.5).astype(np.int32), axis=0, mode="clip")
        te, extra = coefficients[..., 0], coefficients[..., 1]
        # For a horizontal face h_az is h_zz, which has no digits left as 1 - k_z² when the ray is steep.
        h_zz = level / square
        h_az = np.where(axes == 2, h_zz, k * (-line[2] / length))
        h_ab = (axes[0] == axes[1]) - k[0] * k[1]
        scaled = h_az / h_zz
        alone = extra * (scaled * h_az)
        field = te[0] * (te[1] + alone[1]) + te[1] * alone[0] + extra[0] * extra[1] * (scaled[0] * h_az[1] * h_ab)
        phase, size = length * (-2 * np.pi / WAVELENGTH), sign * (WAVELENGTH / (4 * np.pi)) / length
        wave = np.empty_like(field)
        wave.real, wave.imag = size * np.cos(phase), size * np.sin(phase)
        return field * wave


@functools.lru_cache(maxsize=16)
def tracer(room: Room, reflections: int = REFLECTIONS) -> Tracer:
    return Tracer(room, reflections)


def _table(material: Material | None) -> NDArray[np.complex64]:
    """R_TE and -(R_TM + R_TE) / sin²θ at each step of cos θ, (ANGLES + 1, 2). No material changes nothing."""
    if material is None:
        return np.tile(np.array([1, 0], dtype=np.complex64), (ANGLES + 1, 1))
    cosine = np.clip(np.linspace(0, 1, ANGLES + 1), 0.25 / ANGLES, 1 - 0.25 / ANGLES)
    te, tm = material.reflection(cosine)
    return np.stack([te, -(tm + te) / (1 - cosine**2)], axis=1).astype(np.complex64)


def _take(array: NDArray[Any], columns: NDArray[np.integer]) -> NDArray[Any]:
    """``array[..., columns]`` in NumPy's fastest way."""
    return array.take(columns, axis=-1, mode="wrap")
