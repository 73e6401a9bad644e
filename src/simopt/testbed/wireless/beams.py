"""The geometry of the image method: which sequences of reflections join a transmitter to which receivers.

Mirroring the transmitter in face A and then in face B straightens the path into a line from that image to the
receiver. The path exists if the line passes through two windows, B and the mirror image of A, and no box
stands in its way. The points that see the image through both windows form a convex *beam*.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simopt.problem import Array
from simopt.testbed.wireless.rooms import Face, Room

Floats = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Beams:
    """The beams of one transmitter that may reach the receivers.

    Attributes:
        sequence: Each beam's index among the ``Sequences``, (beams,).
        reflections: How many it has, in rising order, (beams,).
        images: The transmitter, its first image and its second, (3, 3, beams), the axis second.
        gaps: The distance from the second image to each window's plane, or 0 if absent, (2, beams).
        planes: Point p is in a beam if ``planes @ (p, 1)`` is never negative, (9, beams, 4).
    """

    sequence: NDArray[np.intp]
    reflections: NDArray[np.intp]
    images: Floats
    gaps: Floats
    planes: Floats

    def contain(self, points: Floats) -> NDArray[np.bool_]:
        """Homogeneous points (4, n) -> (beams, n)."""
        least = self.planes[0] @ points
        value = np.empty_like(least)
        for plane in self.planes[1:]:
            np.minimum(least, np.matmul(plane, points, out=value), out=least)
        return least >= 0


class Sequences:
    """Every pair of faces (A, B) that could reflect a ray in turn, wherever the antennas are.

    A single reflection has no A, and the direct path has neither. Arrays have the pairs last.

    Attributes:
        faces: The pairs themselves.
        axes: The faces' axes, (2, pairs); 0 for an absent face.
        flips: -1 on the axis that each face mirrors, and 1 elsewhere, (2, 3, pairs).
    """

    def __init__(self, room: Room, reflections: int) -> None:
        faces = room.faces()
        self.faces: list[tuple[Face | None, Face | None]] = [(None, None)]
        if reflections >= 1:
            self.faces += [(None, b) for b in faces]
        if reflections >= 2:
            self.faces += [(a, b) for a in faces for b in faces if _reaches(a, b) and _reaches(b, a)]
        count = len(self.faces)
        self.axes = np.zeros((2, count), dtype=np.intp)
        # A face is the plane normal · p = level, and the normal points to its front.
        self._normals, self._levels = np.zeros((2, 3, count)), np.zeros((2, count))
        self._windows = np.zeros((2, 2, 3, count))
        for index, (a, b) in enumerate(self.faces):
            for step, (face, other) in enumerate([(a, b), (b, a)]):
                if face is not None:
                    self.axes[step, index] = face.axis
                    self._normals[step, face.axis, index] = face.side
                    self._levels[step, index] = face.side * face.low[face.axis]
                    self._windows[step, ..., index] = _in_front(face, other)
        self.flips = 1 - 2 * np.abs(self._normals)
        self._present = np.asarray(self._normals.any(axis=1))
        self._shifts = 2 * self._normals * self._levels[:, None]
        self._windows[0] = np.sort(self._windows[0] * self.flips[1] + self._shifts[1], axis=0)
        # The straightened ray crosses each window along ``_through``; ``_sideways`` are its other two axes.
        self._through = np.stack([self._normals[0] * self.flips[1], self._normals[1]])
        self._sideways = np.eye(3)[(self.axes[:, None] + np.array([[1], [2]])) % 3].transpose(0, 1, 3, 2).copy()

    def beams(self, transmitter: Array, low: Array, high: Array) -> Beams:
        """The beams of ``transmitter``, less those that are empty or miss the box ``low`` to ``high``."""
        first = transmitter[:, None] * self.flips[0] + self._shifts[0]
        gaps = np.stack([transmitter @ self._normals[0], (first * self._normals[1]).sum(axis=0)]) - self._levels
        kept = np.flatnonzero(((gaps > 0) | ~self._present).all(axis=0))
        first, gaps, flips, shifts, windows, through, sideways = (
            array.take(kept, axis=-1)
            for array in (
                first,
                gaps,
                self.flips[1],
                self._shifts[1],
                self._windows,
                self._through,
                self._sideways,
            )
        )
        image = first * flips + shifts
        windows -= image
        # Inward normals of the planes from the image through the edges: (window, edge, axis, pair)
        edges = np.einsum("wcak,wsak->wcsk", windows, sideways)
        sides = gaps[:, None, None, None] * sideways[:, None] - edges[..., None, :] * through[:, None, None]
        sides[:, 1] *= -1
        sides = sides.reshape(2, 4, 3, -1)

        region = np.stack([low, high])[..., None] - image
        reach = _furthest(through[1], *region) >= gaps[1]
        reach &= (_furthest(sides, *region) >= 0).all(axis=(0, 1))
        overlap = (_furthest(sides, windows[::-1, 0, None], windows[::-1, 1, None]) >= 0).all(axis=(0, 1))
        alive = np.flatnonzero(reach & (overlap | ~self._present[0, kept]))

        first, image, gaps = first[:, alive], image[:, alive], gaps[:, alive]
        normals = np.concatenate([sides.reshape(8, 3, -1), through[1:]]).take(alive, axis=-1)
        planes = np.empty((9, len(alive), 4), dtype=np.float32)
        planes[..., :3] = normals.transpose(0, 2, 1)
        offsets = -(normals * image).sum(axis=1)
        offsets[8] -= gaps[1]
        planes[..., 3] = offsets
        images = np.stack([np.broadcast_to(transmitter[:, None], image.shape), first, image], dtype=np.float32)
        sequence = kept[alive]
        return Beams(sequence, self._present[:, sequence].sum(axis=0), images, gaps.astype(np.float32), planes)


def _furthest(normals: Array, low: Array, high: Array) -> Array:
    """The greatest value of normal · p in a box. The last axis but one holds x, y and z."""
    return np.maximum(normals * low, normals * high).sum(axis=-2)


def _reaches(face: Face, other: Face) -> bool:
    """Whether part of ``other`` lies in front of ``face``."""
    furthest = (other.high if face.side > 0 else other.low)[face.axis]
    return face.side * (furthest - face.low[face.axis]) > 0


def _in_front(face: Face, other: Face | None) -> Array:
    """The corners (2, 3) of the part of ``face`` that lies in front of ``other``."""
    corners = np.array([face.low, face.high], dtype=np.float64)
    if other is not None:
        limit = np.maximum if other.side > 0 else np.minimum
        corners[:, other.axis] = limit(corners[:, other.axis], other.low[other.axis])
    return corners
