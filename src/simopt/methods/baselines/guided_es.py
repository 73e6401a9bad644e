"""Guided evolution strategies."""

import numpy as np

from simopt.methods.descent import Descent, positive
from simopt.problem import Allowance, Array, Problem
from simopt.problem.arrays import as_count
from simopt.simulation.records import Request

UNGUIDED_SHARE = 0.5


def perturbations(guides: Array, count: int, rng: np.random.Generator) -> Array:
    """(count, d) draws from N(0, Σ), Σ = α I / d + (1 - α) UUᵀ / k, where U spans the (k, d) ``guides``."""
    known, dimension = guides.shape
    anywhere = rng.standard_normal((count, dimension)) / np.sqrt(dimension)
    if not known:
        return anywhere
    guided = rng.standard_normal((count, known)) @ np.linalg.qr(guides.T)[0].T / np.sqrt(known)
    return np.sqrt(UNGUIDED_SHARE) * anywhere + np.sqrt(1 - UNGUIDED_SHARE) * guided


def antithetic_gradient(offsets: Array, scores: Array, sigma: float) -> Array:
    """Σ ε (L(ψ + σε) - L(ψ - σε)) / 2σP over the P rows ε of ``offsets``. Its mean is Σ∇L."""
    return np.asarray(np.subtract(*np.split(scores, 2)) @ offsets / (2 * sigma * len(offsets)))


class GuidedEs(Descent):
    """Maheswaranathan et al. (2019): mirrored pairs, ``sigma`` from the centre, that lean toward a subspace.

    A black box offers no surrogate gradient to span that subspace, so the last ``guides`` estimates do.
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
        guides: int = 10,
    ) -> None:
        super().__init__(problem, rng, problem.designs_per_call if designs is None else designs, samples, rate)
        self._sigma = positive(sigma, "sigma")
        self._kept = min(as_count(guides, "The option guides"), self.space.dimension)
        self._guides = np.empty((0, self.space.dimension))

    def propose(self, left: Allowance) -> list[Request]:
        self._offsets = perturbations(self._guides, self.size(left) // 2, self.rng)
        steps = self._sigma * self._offsets
        return self.requests([*(self.centre + steps), *(self.centre - steps)], self.samples(left))

    def gradient(self, scores: Array) -> Array:
        gradient = antithetic_gradient(self._offsets, scores, self._sigma)
        if gradient.any():
            self._guides = np.vstack([gradient, self._guides])[: self._kept]
        return gradient
