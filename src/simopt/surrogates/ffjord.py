"""A conditional continuous normalising flow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from simopt.errors import require
from simopt.surrogates.base import Surrogate, reset_linear

JITTER = 0.02
"""Noise on the scaled targets, without which a deterministic one has no density."""


class Ffjord(Surrogate):
    """Targets are z ~ N(0, I) carried from t = 0 to 1 by dy/dt = v(y, t; conditions), fitted by likelihood.

        log p(y) = log N(z) - ∫ tr(∂v/∂y) dt

    The trace is Hutchinson's estimate, which is exact for one target (Grathwohl et al., 2018). As in
    Shirobokov et al. (2020), appendix A.2, v has two tanh layers, a small network of the conditions adds to
    each layer's bias, and the solver takes fixed steps.
    """

    def __init__(
        self,
        conditions: int,
        targets: int,
        width: int = 32,
        solver_steps: int = 4,
        steps: int = 120,
        batch_size: int = 256,
        rate: float = 2e-2,
        seed: int = 0,
    ) -> None:
        super().__init__(conditions, targets, targets, steps, batch_size, seed)
        self.save_hyperparameters()
        self._odeint = require("torchdiffeq", "flow").odeint
        self.rate, self.solver_steps, self._sizes = rate, solver_steps, [width, width, targets]
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in zip([targets, width, width], self._sizes, strict=True))
        self.clock = nn.Linear(1, width)
        self.context = nn.Sequential(nn.Linear(conditions, width), nn.SiLU(), nn.Linear(width, sum(self._sizes)))
        self.reset()

    def reset(self) -> None:
        reset_linear(self, self.generator)

    def _field(self, conditions: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]:
        """(t, y) -> the velocity and the two hidden layers."""
        (first, second, last), biases = self.layers, self.context(conditions).split(self._sizes, dim=-1)

        def field(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            lower = torch.tanh(first(y) + self.clock(t.reshape(1)) + biases[0])
            upper = torch.tanh(second(lower) + biases[1])
            return last(upper) + biases[2], lower, upper

        return field

    def _solve(self, derivative: Callable[[Tensor, Tensor], Tensor], state: Tensor, forwards: bool) -> Tensor:
        times = torch.linspace(1 - forwards, forwards, self.solver_steps + 1).to(state)
        return self._odeint(derivative, state, times, method="rk4")[-1]

    def generate(self, conditions: Tensor, z: Tensor) -> Tensor:
        field = self._field(conditions)
        return self._solve(lambda t, y: field(t, y)[0], z, forwards=True)

    def loss(self, conditions: Tensor, targets: Tensor) -> Tensor:
        """The negative log-likelihood, less its constant."""
        field, probe = self._field(conditions), self.randn(*targets.shape).sign()
        first, second, last = (layer.get_parameter("weight") for layer in self.layers)
        entering, leaving = probe @ first.T, probe @ last

        def derivative(t: Tensor, state: Tensor) -> Tensor:
            velocity, lower, upper = field(t, state[..., :-1])
            pushed = (entering * (1 - lower * lower)) @ second.T * (1 - upper * upper)
            return torch.cat([velocity, (pushed * leaving).sum(-1, keepdim=True)], dim=-1)

        state = nn.functional.pad(targets + JITTER * self.randn(*targets.shape), (0, 1))
        state = self._solve(derivative, state, forwards=False)
        return (state[..., :-1].square().sum(-1) / 2 - state[..., -1]).mean()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), 1.0)

    def configure_optimizers(self) -> Any:
        return self.adam(self.rate, decay=True)
