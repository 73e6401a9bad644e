"""The settings of episodes and of PPO. Needs no torch."""

import math
from dataclasses import dataclass
from pathlib import Path

from simopt.errors import SimoptError

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"
"""The shipped configs. A wheel has them inside the package, and a checkout at its top."""


@dataclass(frozen=True)
class Rules:
    """The limits of an episode.

    Args:
        steps: T, the most steps.
        calls: L, the most calls.
        oracle_samples: Samples in the check after each step, where the problem has no exact value.
    """

    steps: int = 1_000
    calls: int = 50
    oracle_samples: int = 10_000

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value < 1:
                raise SimoptError(f"An episode's {name} is {value}. Give at least 1.")


@dataclass(frozen=True)
class PPOSettings:
    """The defaults suit the few episodes that a CPU can play. configs/papers.yaml has the papers'.

    Args:
        clip: Of the probability ratio.
        gae_lambda: λ of generalised advantage estimation. Rewards are not discounted.
        actor_rate: Adam's rate for the actor.
        actor_half_life: If set, the iterations in which the actor's rate halves.
        actor_updates: The most actor updates on one batch of episodes.
        call_kl: Actor updates stop once the call head has moved this far.
        size_kl: Actor updates stop once the head that sizes a call has moved this far.
        critic_rate: Adam's rate for the critic.
        critic_updates: The most critic updates on one batch of episodes.
        critic_error: Critic updates stop at this mean squared error.
        critic_first: Fit the critic to a batch before it judges that batch's actions. In a short fit, a critic that
            lags by an iteration adds more noise than this adds bias.
    """

    clip: float = 0.4
    gae_lambda: float = 1.0
    actor_rate: float = 1e-2
    actor_half_life: float | None = 20
    actor_updates: int = 5
    call_kl: float = 1e-2
    size_kl: float = 5e-2
    critic_rate: float = 5e-3
    critic_updates: int = 10
    critic_error: float = 0.5
    critic_first: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, bool | None) and not 0 < value < math.inf:
                raise SimoptError(f"PPO's {name} is {value}. Give a number above zero.")
        if self.gae_lambda > 1:
            raise SimoptError(f"PPO's gae_lambda is {self.gae_lambda}. Give at most 1.")
