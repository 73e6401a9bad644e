"""How a local surrogate is built and fitted. Needs no torch."""

import math
from dataclasses import dataclass
from typing import Literal

from simopt.errors import SimoptError


@dataclass(frozen=True)
class SurrogateSettings:
    """The defaults are small, standardised and generative; ``PAPERS`` is the papers' network.

    Args:
        members: Networks in the ensemble.
        width: Units in a hidden layer.
        depth: Hidden layers.
        activation: Of the hidden layers.
        noise: Noise inputs z.
        score: The energy score learns the distribution. Squared error learns the mean alone and ignores z.
        target: Model the simulator's outputs and apply the loss to them, or model the loss itself.
        standardise: Measure designs in units of ε about the centre, and scale inputs and outputs.
        steps: Adam steps in a fit.
        epochs: If set, a fit makes this many passes over its data instead.
        batch_size: Rows in a step, for each member.
        rate: Adam's first rate.
        decay: Lower the rate linearly to zero during a fit.
        gradient_samples: Inputs that a gradient is averaged over.
        uncertainty_samples: How many of those the members' disagreement is measured on.
        clip_gradient: Outside the box of its data, limit a gradient to the steepest that was met inside.
        warm_share: The share of its weights that a warm surrogate keeps at a fit. The rest is drawn anew,
            because weights that are kept whole grow from fit to fit until the surrogate no longer learns.
    """

    members: int = 3
    width: int = 32
    depth: int = 2
    activation: Literal["silu", "relu"] = "silu"
    noise: int = 4
    score: Literal["energy", "squared"] = "energy"
    target: Literal["outputs", "loss"] = "outputs"
    standardise: bool = True
    steps: int = 100
    epochs: int | None = None
    batch_size: int = 128
    rate: float = 5e-2
    decay: bool = True
    gradient_samples: int = 128
    uncertainty_samples: int = 100
    clip_gradient: bool = True
    warm_share: float = 0.5

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, bool | str | None) and not 0 < value < math.inf:
                raise SimoptError(f"The surrogate's {name} is {value}. Give a number above zero.")
        if self.warm_share > 1:
            raise SimoptError(f"The surrogate's warm_share is {self.warm_share}. Give at most 1.")

    @property
    def most_rows(self) -> int | None:
        """A fit has no time to see more rows than this, so it is given no more. Passes over the data see all."""
        return None if self.epochs else self.members * self.steps * self.batch_size


PAPERS = SurrogateSettings(
    width=256,
    activation="relu",
    noise=100,
    score="squared",
    standardise=False,
    epochs=2,
    batch_size=512,
    rate=1e-3,
    decay=False,
    gradient_samples=10_000,
    clip_gradient=False,
    warm_share=1.0,
)
