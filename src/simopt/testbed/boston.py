"""The weights of a small network that predicts Boston house prices.

    y = w₂ · tanh(W₁ features + b₁) + b₂ - price,   L(y) = y²,   ψ = (W₁, b₁, w₂, b₂)

Shirobokov et al. (2020), equation 6 and appendix C.2. The data are those of Harrison and Rubinfeld (1978),
read from the mlxtend package. One of their features encodes race: the table is here as a test function only.
"""

from typing import Any

import numpy as np

from simopt.errors import require
from simopt.problem import Array, Budget, CallSettings, Inputs, Objective, Problem
from simopt.testbed.common import open_space

FEATURES, HIDDEN = 13, 6
START = (
    0.0215, 0.0763, 0.0879, 0.0102, 0.095, 0.0508, 0.088, 0.101, 0.0782, 0.0684, 0.0658, 0.0509, 0.0207,
    0.0618, 0.0756, 0.00784, 0.0968, 0.0685, 0.0113, 0.0745, 0.00154, 0.0772, 0.0472, 0.000906, 0.0723,
    0.0779, 0.0594, 0.0785, 0.0918, 0.0634, 0.0853, 0.105, 0.00407, 0.0789, 0.0035, 0.0581, 0.0375,
    0.0632, 0.0669, 0.00293, 0.0901, 0.0208, 0.0388, 0.0893, 0.00104, 0.0598, 0.0745, 0.08, 0.0283,
    0.0106, 0.0371, 0.0667, 0.0331, 0.0356, 0.0661, 0.0554, 0.084, 0.0398, 0.00286, 0.0281, 0.0246,
    0.0208, 0.0358, 0.033, 0.0421, 0.0505, 0.00544, 0.0269, 0.00527, 0.0569, 0.00538, 0.0786, 0.102,
    0.0452, 0.0444, 0.105, 0.0765, 0.0689, 0.0249, 0.0933, 0.037, 0.0762, 0.0882, 0.0505, 0.0688, 0.0666,
    0.101, 0.0857, 0.0488, 0.0303, 22.5328,
)  # fmt: skip


def boston() -> Problem:
    """91 parameters. An input is one of the 506 districts: its 13 standardised features, then its price.

    The value is the mean squared error. The optimum is unknown.
    """
    features, prices = require("mlxtend.data", "boston").boston_housing_data()
    table = np.column_stack([(features - features.mean(axis=0)) / features.std(axis=0), prices])
    return Problem(
        "boston",
        open_space(START),
        lambda psi, x, rng: _residuals(psi, x),
        Inputs.from_table(table),
        Objective(_square),
        paper_target=25.0,
        budget=Budget(300_000, 2_000),
        settings=CallSettings(epsilon=0.2, designs=40, samples=506),
        exact=lambda psi: float(np.mean(_residuals(psi, table) ** 2)),
    )


def _residuals(psi: Array, rows: Array) -> Array:
    first, bias, second, offset = np.split(psi, np.cumsum([HIDDEN * FEATURES, HIDDEN, HIDDEN]))
    hidden = np.tanh(rows[:, :FEATURES] @ first.reshape(HIDDEN, FEATURES).T + bias)
    return hidden @ second + offset - rows[:, FEATURES]


def _square(y: Any) -> Any:
    return y[:, 0] ** 2
