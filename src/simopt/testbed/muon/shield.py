"""The simulator: muons through the shield, on to the detector, and the loss of each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from simopt.problem import Array
from simopt.testbed.muon.geometry import Magnet, magnets
from simopt.testbed.muon.muons import checked

Transport = Callable[[Sequence[Magnet], Array, np.random.Generator], Array]
"""An engine: (n, 7) muons -> (n, 5), their x, y, dx/dz, dy/dz and p after the last magnet, or zeros."""

OUTPUTS = ("loss", "hit_x", "hit_y")
DISTANCE = 60.7
"""From the shield's exit to the detector plane, in metres."""
U_LOW, U_HIGH, HALF_HEIGHT = -3.0, 2.6, 5.0
FAR = 20.0
"""Hit coordinates are clipped to ±FAR, so that the few wild ones do not swamp a surrogate."""


@dataclass(frozen=True)
class Shield:
    """``simulate(psi (42,), x (n, 7), rng) -> (n, 3)``: each muon's loss, and its x and y at the detector.

    With u = x for μ⁻ and -x for μ⁺, the loss is sqrt((2.6 - u) / 5.6) if -3 < u < 2.6 and |y| < 5, and
    otherwise zero (Shirobokov et al. 2020, section 4.1). One that does not arrive is put at u = FAR, y = 0.
    """

    transport: Transport

    def __call__(self, psi: Array, x: Array, rng: np.random.Generator) -> Array:
        muons = checked(x)
        exits, side = self.transport(magnets(psi), muons, rng), -muons[:, 3]
        u = np.where(exits[:, 4] > 0, side * (exits[:, 0] + DISTANCE * exits[:, 2]), FAR).clip(-FAR, FAR)
        y = (exits[:, 1] + DISTANCE * exits[:, 3]).clip(-FAR, FAR)
        hit = (u > U_LOW) & (u < U_HIGH) & (np.abs(y) < HALF_HEIGHT)
        return np.column_stack([np.sqrt(np.where(hit, U_HIGH - u, 0) / (U_HIGH - U_LOW)), side * u, y])
