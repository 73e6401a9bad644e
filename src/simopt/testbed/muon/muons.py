"""A muon as a row of seven inputs: p in GeV, φ and θ in radians, the charge, and x, y and z in metres."""

from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array
from simopt.problem.arrays import as_array

NAMES = ("p", "phi", "theta", "charge", "x", "y", "z")
MIN_MOMENTUM = 1.0
"""In GeV. A slower muon does not count as a hit, so no engine needs to follow it."""
MAX_MOMENTUM = 1_000.0
MAX_THETA = 1.0


def checked(rows: Any, what: str = "The muons") -> Array:
    """``rows`` as (n, 7) muons that both engines can carry. ``what`` names them in the error."""
    muons = as_array(rows, what)
    if muons.ndim != 2 or muons.shape[1] != len(NAMES):
        raise SimoptError(
            f"{what} must have shape (n, {len(NAMES)}), but got {muons.shape}. Give the columns {', '.join(NAMES)}."
        )
    p, phi, theta, charge, x, y, z = muons.T
    rules = (
        ((p > 0) & (p <= MAX_MOMENTUM), f"in GeV, above 0 and at most {MAX_MOMENTUM:,.0f}"),
        (np.isfinite(phi), "in radians"),
        ((theta >= 0) & (theta <= MAX_THETA), f"in radians from the beam axis, from 0 to {MAX_THETA:g}"),
        (np.abs(charge) == 1, "as 1 or -1"),
        (np.abs(x) <= 10, "in metres, from -10 to 10"),
        (np.abs(y) <= 10, "in metres, from -10 to 10"),
        ((z >= -50) & (z <= 0), "in metres, from -50 to 0, which is the absorber's face"),
    )
    for column, (valid, remedy) in enumerate(rules):
        if not valid.all():
            row, name = int(valid.argmin()), NAMES[column]
            raise SimoptError(f"{what}: muon {row + 1} has {name} = {muons[row, column]:g}. Give {name} {remedy}.")
    return muons


def initial_states(muons: Array) -> tuple[Array, Array]:
    """Positions and unit directions, each (3, n)."""
    _, phi, theta = muons[:, :3].T
    sine = np.sin(theta)
    return muons[:, 4:].T, np.array([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)])
