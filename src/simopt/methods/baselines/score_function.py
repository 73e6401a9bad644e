"""The score-function baselines of Shirobokov et al. (2020): a Gaussian policy over designs."""

import numpy as np

from simopt.methods.adam import Adam
from simopt.methods.gaussian import GaussianDescent, leave_one_out, score
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Request

BASELINE_MEMORY = 0.3
HIDDEN = 32
CONTROL_RATE, CONTROL_STEPS = 0.01, 3


class _Policy(GaussianDescent):
    def propose(self, left: Allowance) -> list[Request]:
        self._z = self.rng.standard_normal((self.size(left), self.space.dimension))
        return self.requests(self.centre + self.sigma * self._z, self.samples(left))


class LearningToSimulate(_Policy):
    """Ruiz et al. (2019): REINFORCE on the mean of a policy of fixed width ``sigma``.

        g = mean of (L - b) z / σ,   b a moving average of the earlier calls' mean scores

    The first call has no such average, and takes the mean of the other designs.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        *,
        designs: int | None = None,
        samples: int | None = None,
        rate: float | None = None,
        sigma: float = 0.2,
    ) -> None:
        super().__init__(problem, rng, designs, samples, rate, sigma)
        self._baseline: float | None = None

    def gradient(self, scores: Array) -> Array:
        if self._baseline is None:
            advantages, self._baseline = leave_one_out(scores), float(scores.mean())
        else:
            advantages = scores - self._baseline
            self._baseline += (1 - BASELINE_MEMORY) * float(advantages.mean())
        return advantages @ self._z / (self.sigma * len(scores))

    def rescaled(self, gradient: Array) -> Array:
        return gradient

    def apply(self, change: Array) -> None:
        self.move(self.centre + change)


class ControlVariate:
    """c(z) = v · tanh(Wz + b), a network that learns to lower the variance of the LAX estimator."""

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        first = rng.standard_normal((HIDDEN, dimension + 1)) / np.sqrt(dimension + 1)
        self.weights = np.column_stack([first, np.zeros(HIDDEN)])
        """A row (W, b, v) for each hidden unit."""
        self._adam = Adam(CONTROL_RATE)

    def terms(self, z: Array, values: Array) -> Array:
        """(L - c) ∇log q + ∇c for each design, (n, 2d), with μ in units of σ. No c changes the mean."""
        hidden, first, last = self._layers(z)
        slope = ((1 - hidden**2) * last) @ first
        return (values - hidden @ last)[:, None] * score(z, np.ones(1)) + np.hstack([slope, slope * z])

    def variance_gradient(self, z: Array, values: Array) -> Array:
        """The gradient in ``weights`` of half the mean squared length of ``terms``."""
        hidden, first, last = self._layers(z)
        terms, bend = self.terms(z, values), 1 - hidden**2
        by_mean, by_width = np.split(terms, 2, axis=1)
        by_value = -(terms * score(z, np.ones(1))).sum(axis=1, keepdims=True)
        by_slope = by_mean + by_width * z
        along = by_slope @ first.T
        by_sum = last * bend * (by_value - 2 * hidden * along)
        by_first = by_sum.T @ z + (bend * last).T @ by_slope
        by_last = (by_value * hidden + bend * along).sum(axis=0)
        return np.column_stack([by_first, by_sum.sum(axis=0), by_last]) / len(z)

    def train(self, z: Array, values: Array) -> None:
        for _ in range(CONTROL_STEPS):
            self.weights += self._adam.step(self.variance_gradient(z, values))

    def _layers(self, z: Array) -> tuple[Array, Array, Array]:
        first, bias, last = self.weights[:, :-2], self.weights[:, -2], self.weights[:, -1]
        return np.tanh(z @ first.T + bias), first, last


class Lax(_Policy):
    """Grathwohl et al. (2018): the score-function gradient in μ and σ, with a learned control variate.

        g = mean of (L - c(z)) ∇log q + ∇c(z)

    L is centred on the other designs of the call. c works in units of the scores' spread, and learns from a
    call only after that call's gradient is taken, so the estimate is unbiased.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        *,
        designs: int | None = None,
        samples: int | None = None,
        rate: float | None = None,
        sigma: float = 0.25,
    ) -> None:
        super().__init__(problem, rng, designs, samples, rate, sigma)
        self._control = ControlVariate(self.space.dimension, rng)
        self._spread = 0.0

    def gradient(self, scores: Array) -> Array:
        values = leave_one_out(scores)
        if not values.any():
            return np.zeros(2 * self.space.dimension)
        spread = self._spread or values.std()
        gradient = spread * self._control.terms(self._z, values / spread).mean(axis=0)
        self._spread = values.std()
        self._control.train(self._z, values / self._spread)
        gradient[: self.space.dimension] /= self.sigma
        return gradient
