"""The actor, and the distribution of its actions.

An action is a vector: whether to call (0 or 1), then the natural logarithm of a factor on each size that the
policy controls, such as ε. So ε is lognormal, as in the papers.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Normal, kl_divergence

from simopt.problem import Array

CERTAIN = 20.0
"""The logit of a call that has to be made."""
LEAST_SPREAD = 1e-3


class Sizing(NamedTuple):
    """How the size head starts, and how fast it learns.

    Calls are rare, so their head needs far larger steps than the size head, with which it shares a rate. The gains
    scale the network's outputs to make up for that.
    """

    first_spread: float = 0.55
    mean_gain: float = 0.25
    spread_gain: float = 0.25


EXPLORING = Sizing(0.9, 0.15, 0.03)
"""The best ε can be several times the problem's own, with little gain on the way there. Only a spread that starts
wide and narrows slowly finds it."""


class Actor(nn.Module):
    """Observations (..., n) -> the call's logit (..., 1), and the sizes' mean and spread (..., sizes).

    The first number of an observation is 1 when there is no surrogate to step on, and that forces a call.
    Beside the hidden layer, the logit has a linear term, whose first weights are ``leaning``.
    """

    def __init__(
        self,
        observations: int,
        sizes: int,
        width: int,
        call_probability: float,
        leaning: Sequence[float] = (),
        sizing: Sizing = Sizing(),  # noqa: B008
    ) -> None:
        super().__init__()
        self.sizes, self.sizing = sizes, sizing
        self.hidden = nn.Linear(observations, width)
        self.heads = nn.Linear(width, 1 + 2 * sizes)
        self.direct = nn.Parameter(torch.tensor([*leaning, *[0.0] * (observations - len(leaning))])[:, None])
        _start_even(self.heads, call_probability)

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logit, loc, spread = self.heads(self.hidden(observation).relu()).split([1, self.sizes, self.sizes], -1)
        logit = (logit + observation @ self.direct).masked_fill(observation[..., :1] > 0, CERTAIN)
        first, mean_gain, spread_gain = self.sizing
        spread = nn.functional.softplus(spread_gain * spread + math.log(math.expm1(first)))
        return logit, mean_gain * loc, spread + LEAST_SPREAD


class PlainActor(nn.Module):
    """The actor of "Simulating, fast and slow", appendix B.1: one hidden layer, and nothing beside it."""

    def __init__(self, observations: int, sizes: int, width: int, call_probability: float) -> None:
        super().__init__()
        self.sizes = sizes
        self.hidden = nn.Linear(observations - 1, width)
        self.heads = nn.Linear(width, 1 + 2 * sizes)
        _start_even(self.heads, call_probability)

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        forced, state = observation[..., :1] > 0, observation[..., 1:]
        logit, loc, spread = self.heads(self.hidden(state).relu()).split([1, self.sizes, self.sizes], -1)
        return logit.masked_fill(forced, CERTAIN), loc, nn.functional.softplus(spread) + LEAST_SPREAD


@torch.no_grad()
def _start_even(heads: nn.Linear, call_probability: float) -> None:
    """Small last weights make the first policy nearly the same in every state."""
    heads.weight *= 0.01
    heads.bias.zero_()
    heads.bias[0] = math.log(call_probability / (1 - call_probability))


def draw_noise(rng: np.random.Generator, sizes: int) -> Array:
    """The random numbers of one action: a logistic one for the call, and a normal one for each size."""
    return np.array([rng.logistic(), *rng.standard_normal(sizes)])


def act(heads: Sequence[Tensor], noise: Tensor) -> Tensor:
    """The sample of ``Actions(*heads)`` that ``noise`` picks. Each episode can so bring its own random numbers."""
    logit, loc, scale = heads
    return torch.cat([(noise[..., :1] < logit).to(noise), loc + scale * noise[..., 1:]], dim=-1)


class Actions(Distribution):
    """A Bernoulli call and normal sizes. The sizes do nothing without a call, so they count only with one."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, logit: Tensor, loc: Tensor, scale: Tensor) -> None:
        self.call = Bernoulli(logits=logit[..., 0], validate_args=False)
        self.size = Normal(loc, scale, validate_args=False)
        super().__init__(logit.shape[:-1], torch.Size([1 + loc.shape[-1]]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.cat([self.call.sample(sample_shape)[..., None], self.size.sample(sample_shape)], dim=-1)

    def log_prob(self, value: Tensor) -> Tensor:
        called = value[..., 0]
        return self.call.log_prob(called) + called * self.size.log_prob(value[..., 1:]).sum(-1)

    def divergences(self, new: "Actions", called: Tensor) -> tuple[Tensor, Tensor]:
        """The mean KL divergence to ``new`` of the call head, and of the size head where a call was made."""
        size = kl_divergence(self.size, new.size).sum(-1)
        # Bernoulli's own formula is infinite once a probability rounds to 1.
        p, old, moved = self.call.probs, self.call.logits, new.call.logits
        call = p * (old - moved) + nn.functional.softplus(moved) - nn.functional.softplus(old)
        return call.mean(), (size * called).sum() / called.sum().clamp(min=1)
