"""The two simulators. Each maps an antenna ``psi`` (3,) and receivers ``x`` (n, 3) to their powers in dBm.

Both are small picklable values that use no random numbers. Each process builds what they trace with once.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array
from simopt.problem.arrays import as_array
from simopt.testbed.wireless.engine import open_scene
from simopt.testbed.wireless.radio import REFLECTIONS
from simopt.testbed.wireless.rooms import Room
from simopt.testbed.wireless.tracer import tracer


@dataclass(frozen=True)
class BuiltIn:
    room: Room
    reflections: int = REFLECTIONS

    def __call__(self, psi: Array, x: Array, rng: np.random.Generator | None = None) -> Array:
        psi, x = _positions(psi, x, self.room)
        return tracer(self.room, self.reflections).paths(psi, x).power() if len(x) else np.empty(0)


@dataclass(frozen=True)
class Sionna:
    source: Room | Path
    version: str = ""
    """Tells a scene file from an earlier one of the same name."""

    def __call__(self, psi: Array, x: Array, rng: np.random.Generator | None = None) -> Array:
        psi, x = _positions(psi, x, self.source if isinstance(self.source, Room) else None)
        return open_scene(self.source, self.version).paths(psi, x).power() if len(x) else np.empty(0)


def _positions(psi: Array, x: Array, room: Room | None) -> tuple[Array, Array]:
    psi, x = as_array(psi, "The antenna's position"), as_array(x, "The receivers' positions")
    if psi.shape != (3,) or x.shape[1:] != (3,):
        raise SimoptError(
            f"Positions are (x, y, z): expected an antenna of shape (3,) and receivers of shape (n, 3), "
            f"got {psi.shape} and {x.shape}."
        )
    for what, points in (("The antenna", psi[None]), ("A receiver", x)):
        valid = np.isfinite(points) if room is None else (points > 0) & (points < room.size)
        if not valid.all():
            remedy = "finite coordinates" if room is None else f"a point between (0, 0, 0) and {room.size}"
            wrong = tuple(points[~valid.all(axis=1)][0].tolist())
            raise SimoptError(f"{what} at {wrong} is not inside the room. Give {remedy}, in metres.")
    return psi, x
