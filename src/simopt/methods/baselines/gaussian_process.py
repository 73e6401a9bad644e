"""The Gaussian processes and the acquisition step of Bayesian optimisation. Importing this needs BoTorch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement, LogExpectedImprovement
from botorch.acquisition.analytic import LogProbabilityOfFeasibility as LogFeasibility
from botorch.generation.gen import gen_candidates_scipy
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.constraints import Interval
from gpytorch.kernels import CylindricalKernel, MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

from simopt.problem import Array

FIT_STEPS, CLIMB_STEPS = 50, 20
CLIMBERS = 4


class _Cylinder(CylindricalKernel):
    """The cylindrical kernel on the ball that encloses the unit cube, with its pole at the cube's middle."""

    def __init__(self) -> None:
        super().__init__(
            num_angular_weights=4,
            radial_base_kernel=MaternKernel(lengthscale_prior=LogNormalPrior(-1.0, 1.0)),
            angular_weights_prior=LogNormalPrior(0.0, 2.0),
            alpha_constraint=Interval(0.5, 1.0),  # a concave warp, which widens the middle
            beta_constraint=Interval(1.0, 2.0),
        )

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, diag: bool | None = False, **params: Any) -> Any:
        radius = 0.501 * x1.shape[-1] ** 0.5
        return super().forward((x1 - 0.5) / radius, (x2 - 0.5) / radius, diag=diag, **params)


class Processes:
    """A Gaussian process with inferred noise for each column: the value, then the constraints.

    Points lie in the unit cube. Hyperparameters are refitted, from where they were, when ``refit`` is set.
    """

    def __init__(self, cylindrical: bool) -> None:
        self._cylindrical = cylindrical
        self._models: list[SingleTaskGP] = []

    def condition(self, points: Array, columns: Array, refit: bool) -> Array:
        """Take all the data, (n, d) and (n, 1 + constraints). Returns the posterior means at the points."""
        x, earlier = torch.tensor(points), self._models
        self._models = []
        for index, column in enumerate(columns.T):
            kernel = _Cylinder() if self._cylindrical else None
            model = SingleTaskGP(x, torch.tensor(column)[:, None], covar_module=kernel)
            if earlier:
                with torch.no_grad():
                    for new, old in zip(model.parameters(), earlier[index].parameters(), strict=True):
                        new.copy_(old)
            if refit:
                likelihood = ExactMarginalLogLikelihood(model.likelihood, model).train()
                fit_gpytorch_mll_scipy(likelihood, options={"maxiter": FIT_STEPS})
            self._models.append(model.eval().requires_grad_(False))
        return np.column_stack([model.posterior(x).mean.numpy() for model in self._models])

    def most_promising(self, candidates: Array, incumbent: float | None) -> Array:
        """The point, climbed to from the best ``candidates``, with the most expected feasible improvement.

        Without a feasible ``incumbent`` value, it is the point most likely to be feasible.
        """
        acquisition = _acquisition(self._models, incumbent)
        x = torch.tensor(candidates)[:, None]
        starts = x[acquisition(x).nan_to_num(-torch.inf).topk(CLIMBERS).indices]
        points, values = gen_candidates_scipy(starts, acquisition, 0.0, 1.0, options={"maxiter": CLIMB_STEPS})
        return np.asarray(points[values.argmax(), 0].detach().numpy())


def _acquisition(models: Sequence[SingleTaskGP], incumbent: float | None) -> Any:
    if len(models) == 1:
        assert incumbent is not None
        return LogExpectedImprovement(models[0], incumbent, maximize=False)
    joint = ModelListGP(*models)
    limits: dict[int, tuple[float | None, float | None]] = dict.fromkeys(range(1, len(models)), (None, 0.0))
    if incumbent is None:
        return LogFeasibility(joint, limits)
    return LogConstrainedExpectedImprovement(joint, incumbent, 0, limits, maximize=False)
