"""Furnished rooms of axis-aligned boxes. Lengths are in metres, with z up and the origin in a corner."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simopt.problem import Array
from simopt.testbed.wireless.radio import Material

Point = tuple[float, float, float]

CLEARANCE = 0.05
"""The least distance of a receiver from walls and furniture."""


@dataclass(frozen=True)
class Box:
    low: Point
    high: Point
    material: Material


@dataclass(frozen=True)
class Face:
    """A rectangle that is flat along ``axis`` and reflects on its ``side``, +1 or -1."""

    axis: int
    side: int
    low: Point
    high: Point
    material: Material


@dataclass(frozen=True)
class Room:
    """A room from the origin to ``size``. Pieces of furniture may touch but not overlap.

    ``shell`` holds the materials at low x, high x, low y, high y, the floor and the ceiling; None is open.
    """

    size: Point
    shell: tuple[Material | None, ...]
    furniture: tuple[Box, ...] = ()

    def faces(self) -> list[Face]:
        """The shell from inside and the furniture from outside, without faces that rest on the shell."""
        faces = []
        for index, material in enumerate(self.shell):
            axis, upper = divmod(index, 2)
            if material is not None:
                faces.append(_face(Box((0, 0, 0), self.size, material), axis, upper, 1 - 2 * upper))
            for box in self.furniture:
                face = _face(box, axis, upper, 2 * upper - 1)
                if material is None or 0 < face.low[axis] < self.size[axis]:
                    faces.append(face)
        return faces

    def corners(self) -> Array:
        """The furniture's low and high corners, (boxes, 2, 3)."""
        return np.array([[box.low, box.high] for box in self.furniture], dtype=np.float64).reshape(-1, 2, 3)

    def free(self, points: Array) -> NDArray[np.bool_]:
        """Which of ``points`` (n, 3) keep their distance from the furniture."""
        free, columns = np.ones(len(points), dtype=bool), np.ascontiguousarray(points.T)
        for low, high in self.corners()[..., None]:
            free &= ((columns < low - CLEARANCE) | (columns > high + CLEARANCE)).any(axis=0)
        return free


def _face(box: Box, axis: int, upper: int, side: int) -> Face:
    low, high = list(box.low), list(box.high)
    low[axis] = high[axis] = (box.low, box.high)[upper][axis]
    return Face(axis, side, (low[0], low[1], low[2]), (high[0], high[1], high[2]), box.material)


BRICK = Material("brick", 0.2)
CEILING = Material("ceiling_board", 0.02)
CHIPBOARD = Material("chipboard", 0.025)
CONCRETE = Material("concrete", 0.2)
GLASS = Material("glass", 0.006)
METAL = Material("metal", 0.002)
PLASTERBOARD = Material("plasterboard", 0.025)
WOOD = Material("wood", 0.03)

CONFERENCE = Room(
    (3.0, 3.0, 2.7),
    (PLASTERBOARD, BRICK, GLASS, PLASTERBOARD, CONCRETE, CEILING),
    (
        Box((0.9, 0.8, 0.71), (2.3, 1.8, 0.75), WOOD),  # table
        Box((0.0, 2.1, 0.0), (0.55, 3.0, 2.05), CHIPBOARD),  # cupboard
        Box((1.1, 2.6, 0.0), (2.6, 3.0, 0.85), CHIPBOARD),  # sideboard
        Box((2.96, 0.7, 0.95), (3.0, 2.1, 1.95), METAL),  # whiteboard
        Box((0.45, 0.6, 1.0), (0.51, 1.7, 1.7), METAL),  # screen on a stand
    ),
)

OFFICE = Room(
    (8.0, 5.0, 3.4),
    (BRICK, PLASTERBOARD, GLASS, PLASTERBOARD, CONCRETE, CONCRETE),
    (
        Box((2.2, 2.0, 0.0), (2.6, 5.0, 2.5), WOOD),  # shelves that divide off a store
        Box((0.0, 3.2, 0.0), (0.6, 4.6, 2.0), METAL),  # lockers
        Box((0.5, 0.4, 0.71), (1.9, 1.2, 0.75), WOOD),  # table
        Box((3.6, 0.5, 0.70), (4.4, 2.1, 0.74), CHIPBOARD),  # two desks with a screen between them
        Box((4.4, 0.4, 0.0), (4.46, 2.2, 1.65), PLASTERBOARD),
        Box((4.46, 0.5, 0.70), (5.26, 2.1, 0.74), CHIPBOARD),
        Box((5.2, 3.36, 0.0), (7.4, 3.42, 1.65), PLASTERBOARD),  # a desk behind a screen
        Box((5.4, 3.42, 0.72), (7.2, 4.22, 0.76), CHIPBOARD),
        Box((7.5, 0.6, 0.0), (8.0, 1.9, 1.9), METAL),  # filing cabinet
    ),
)
