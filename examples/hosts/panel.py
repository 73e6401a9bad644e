"""The problem that the three hosts share: the lightest ribbed panel whose measured sag stays under 2 mm.

The least mass is 1.560, with 3 ribs and a thickness of 1.26.
"""

import numpy as np
from gest_api.vocs import VOCS

EVALUATIONS, WORKERS = 120, 4
vocs = VOCS(
    variables={"thickness": [0.5, 3.0], "ribs": set(range(11))},
    objectives={"mass": "MINIMIZE"},
    constraints={"sag": ["LESS_THAN", 2.0]},
)


def simulate(point):
    thickness, ribs = point["thickness"], point["ribs"]
    scatter = np.random.default_rng().normal(1, 0.002, 2)
    return {"mass": (thickness + 0.1 * ribs) * scatter[0], "sag": 16 / (thickness**3 * (1 + ribs)) * scatter[1]}


def show(result):
    low, high = result.interval
    for warning in result.warnings:
        print(warning)
    print(f"{result.params} has mass {result.value:.3f} ({low:.3f} to {high:.3f})")
