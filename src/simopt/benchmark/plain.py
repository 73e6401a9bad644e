"""The papers' ensemble in plain PyTorch: the yardstick for the speed of ours."""

from typing import Any

import torch
from torch import Tensor, nn

from simopt.surrogates.base import Surrogate, reset_linear
from simopt.surrogates.settings import PAPERS


class PlainEnsemble(Surrogate):
    """Three networks of two 256-unit ReLU layers, each trained on its own for two epochs of squared error."""

    members = PAPERS.members

    def __init__(self, conditions: int, targets: int) -> None:
        super().__init__(conditions, targets, PAPERS.noise, 1, PAPERS.batch_size, 0)
        size, width = conditions + self.noise, PAPERS.width
        self.networks = nn.ModuleList(
            nn.Sequential(
                nn.Linear(size, width),
                nn.ReLU(),
                nn.Linear(width, width),
                nn.ReLU(),
                nn.Linear(width, targets),
            )
            for _ in range(self.members)
        )

    def reset(self) -> None:
        reset_linear(self, self.generator)

    def generate(self, conditions: Tensor, z: Tensor) -> Tensor:
        return torch.stack([net(torch.cat(pair, 1)) for net, *pair in zip(self.networks, conditions, z, strict=True)])

    def loss(self, conditions: Tensor, targets: Tensor) -> Tensor:
        """The members share no weight, so the sum of their losses trains each as if it were alone."""
        drawn = self.generate(conditions, self.randn(*targets.shape[:2], self.noise))
        return self.members * nn.functional.mse_loss(drawn, targets)

    def configure_optimizers(self) -> Any:
        return self.adam(PAPERS.rate, decay=False)
