"""A Gaussian over designs, and the score-function gradient of the mean score under it.

    U(μ, β) = E[L(μ + σz)] ≥ min L,   σ = exp(β),   z ~ N(0, I)
    ∇U = E[L ∇log q],   ∇log q = (z / σ, z² - 1)

A gradient is (2d,): the part for μ, then the part for β.
"""

import numpy as np

from simopt.methods.descent import Descent, positive
from simopt.problem import Array, Problem

MIN_SIGMA, MAX_SIGMA = 1e-4, 3.0
WIDTH_PACE = 0.4


def score(z: Array, sigma: Array) -> Array:
    """∇log q at the designs μ + σz: (n, d), (d,) -> (n, 2d)."""
    return np.hstack([z / sigma, z**2 - 1])


def leave_one_out(values: Array) -> Array:
    """Each of n ≥ 2 values less the mean of the others, a baseline that is independent of its design."""
    shifted = values - values[0]  # equal values then give exactly zero
    return (shifted - shifted.mean()) * len(values) / (len(values) - 1)


class GaussianDescent(Descent):
    """Descent on μ, the centre, and on β. A design outside the bounds has the score of the nearest inside.

    The noise of the gradient in μ grows as 1 / σ, so steps in μ shrink with σ. β moves at 0.4 of Adam's rate,
    which keeps σ from collapsing before μ has arrived.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        designs: int | None,
        samples: int | None,
        rate: float | None,
        sigma: float,
    ) -> None:
        super().__init__(problem, rng, problem.designs_per_call if designs is None else designs, samples, rate)
        self.sigma = np.full(self.space.dimension, positive(sigma, "sigma"))
        self._first_sigma = sigma

    def rescaled(self, gradient: Array) -> Array:
        return gradient * np.r_[self.sigma, np.ones_like(self.sigma)]

    def apply(self, change: Array) -> None:
        shift, growth = np.split(change, 2)
        self.move(self.centre + shift * np.minimum(1, self.sigma / self._first_sigma))
        self.sigma = np.clip(self.sigma * np.exp(WIDTH_PACE * growth), MIN_SIGMA, max(MAX_SIGMA, self._first_sigma))

    def resume(self, spread: Array, calls: int) -> None:
        super().resume(spread, calls)
        self.sigma = np.clip(spread, MIN_SIGMA, max(MAX_SIGMA, self._first_sigma))

    def diagnostics(self) -> dict[str, float]:
        return super().diagnostics() | {"sigma": float(self.sigma.mean())}
