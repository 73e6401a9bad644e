"""A structure shaken by broadband noise, with a small mass on a spring and dashpot to calm it.

Quantities are relative to the structure's mass and nominal natural frequency. For a structure with no damping
of its own, at its nominal frequency, the best damper of mass ratio μ is known in closed form:

    tuning = sqrt(1 + μ/2) / (1 + μ),    damping = sqrt(μ (1 + 3μ/4) / (4 (1 + μ) (1 + μ/2))).

A real structure's frequency is uncertain, which calls for more damping than that.
"""

import numpy as np


def simulate(psi: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The root-mean-square sway of the structure, and travel of the damper, under unit white noise."""
    tuning, damping, mass_ratio = psi
    frequency, own_damping = x.T
    spring, dashpot = tuning**2, 2 * damping * tuning

    # d(state)/dt = motion @ state + noise, for the state (sway, travel, and their speeds).
    motion = np.zeros((len(x), 4, 4))
    motion[:, 0, 2] = motion[:, 1, 3] = 1
    motion[:, 2, 0], motion[:, 2, 2] = -(frequency**2), -2 * own_damping * frequency
    motion[:, 2, 1], motion[:, 2, 3] = mass_ratio * spring, mass_ratio * dashpot
    motion[:, 3] = -motion[:, 2] - [0, spring, 0, dashpot]
    push = np.array([0, 0, 1, -1])

    # The steady covariance C solves motion @ C + C @ motion.T + outer(push, push) = 0.
    system = np.kron(motion, np.eye(4)) + np.kron(np.eye(4), motion)
    covariance = np.linalg.solve(system, -np.outer(push, push).ravel()).reshape(-1, 4, 4)
    return {"sway": np.sqrt(covariance[:, 0, 0]), "travel": np.sqrt(covariance[:, 1, 1])}
