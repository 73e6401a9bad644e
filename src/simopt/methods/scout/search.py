"""Scout-Nd on the real simulator alone."""

import numpy as np

from simopt.methods.gaussian import GaussianDescent
from simopt.methods.scout.estimator import gradient_terms, sobol_normals
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Request

COLLAPSED = 1e-3


class Scout(GaussianDescent):
    """Algorithm 1 of Agrawal et al. (2023): Adam on the bound U(μ, σ) of the penalised objective.

    Each step draws up to ``designs`` Sobol points from a Gaussian that starts ``sigma`` search units wide.
    A design gets ``samples`` samples: by default the allowance's share, which is the paper's single sample
    when as many designs as samples are allowed. The search has converged when every σ is below 0.001.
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

    def propose(self, left: Allowance) -> list[Request] | None:
        return None if self.sigma.max() < COLLAPSED else self.draw(left)

    def draw(self, left: Allowance) -> list[Request]:
        """The requests of one step."""
        self._z = sobol_normals(self.size(left), self.space.dimension, self.rng)
        return self.requests(self.centre + self.sigma * self._z, self.samples(left))

    def gradient(self, scores: Array) -> Array:
        return gradient_terms(self._z, self.sigma, scores).mean(axis=0)
