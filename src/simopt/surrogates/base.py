"""What every surrogate shares: scaling, sampling and the fitting loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import Tensor, nn


class Surrogate(lightning.LightningModule, ABC):
    """A conditional generative model of ``targets`` given ``conditions``, differentiable in the conditions.

    It can be fitted by a ``Trainer`` on batches of ``(conditions, targets)``, where the first batch sets the
    scaling unless ``rescale`` has. A search calls ``fit`` instead, which runs the same loss and optimiser
    without a Trainer: a Trainer per fit would double its cost.
    """

    members = 1
    warped = False
    """Whether targets are modelled as asinh((y - median) / median deviation). A distribution survives that
    change, and a few huge outputs no longer set the scale for all."""
    condition_shift: Tensor
    condition_scale: Tensor
    target_shift: Tensor
    target_scale: Tensor
    scaled: Tensor

    def __init__(self, conditions: int, targets: int, noise: int, steps: int, batch_size: int, seed: int):
        super().__init__()
        self.noise, self.steps, self.batch_size = noise, steps, batch_size
        for name, size in (("condition", conditions), ("target", targets)):
            self.register_buffer(f"{name}_shift", torch.zeros(size))
            self.register_buffer(f"{name}_scale", torch.ones(size))
        self.register_buffer("scaled", torch.tensor(False))
        self._generator = torch.Generator().manual_seed(seed)

    @abstractmethod
    def generate(self, conditions: Tensor, z: Tensor) -> Tensor:
        """Scaled (members, n, conditions) and (members, n, noise) -> scaled (members, n, targets)."""

    @abstractmethod
    def loss(self, conditions: Tensor, targets: Tensor) -> Tensor:
        """The training loss of a scaled batch, (members, n, ·) each."""

    @abstractmethod
    def reset(self) -> None:
        """Draw new weights from ``generator``."""

    def refresh(self, keep: float) -> None:
        """Draw new weights, and blend in the share ``keep`` of the present ones."""
        before = [weights.detach().clone() for weights in self.parameters()]
        self.reset()
        for weights, old in zip(self.parameters(), before, strict=True):
            weights.detach().lerp_(old, keep)

    @property
    def generator(self) -> torch.Generator:
        """The source of all this model's randomness, on its device."""
        if self._generator.device != self.device:
            self._generator = torch.Generator(self.device).manual_seed(self._generator.initial_seed())
        return self._generator

    def randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.device)

    def forward(self, conditions: Tensor) -> Tensor:
        """A draw from every member, on shared noise: (n, conditions) -> (members, n, targets)."""
        scaled = (conditions - self.condition_shift) / self.condition_scale
        z = self.randn(len(scaled), self.noise)
        drawn = self.generate(scaled.expand(self.members, -1, -1), z.expand(self.members, -1, -1))
        return torch.addcmul(
            self.target_shift, drawn.clamp(-20, 20).sinh() if self.warped else drawn, self.target_scale
        )

    def typical(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and scale that suit these targets."""
        mean, spread = moments(targets)
        if not self.warped:
            return mean, spread
        median = targets.median(0).values
        deviation = (targets - median).abs().median(0).values
        return median, torch.where(deviation > 1e-6 * spread, deviation, spread)

    def rescale(self, conditions: tuple[Tensor, Tensor], targets: tuple[Tensor, Tensor]) -> None:
        """Set the (shift, scale) of the conditions and of the targets."""
        self.condition_shift, self.condition_scale = conditions
        self.target_shift, self.target_scale = targets
        self.scaled.fill_(True)

    def fit(self, conditions: Tensor, targets: Tensor, steps: int | None = None) -> None:
        """Train on (rows, ·) tensors for ``steps`` steps, from the weights as they are."""
        self.steps = steps or self.steps
        with torch.enable_grad():
            self.descend(self._batches(conditions, targets))

    def descend(self, batches: Iterator[tuple[Tensor, Tensor]]) -> None:
        """Take an optimiser step on each scaled batch."""
        setup: Any = self.configure_optimizers()
        optimizer, schedule = setup["optimizer"], setup["lr_scheduler"]["scheduler"]
        for batch in batches:
            self.differentiate(*batch)
            optimizer.step()
            schedule.step()

    def differentiate(self, conditions: Tensor, targets: Tensor) -> None:
        """Set the weights' gradients to those of ``loss``."""
        self.zero_grad()
        self.loss(conditions, targets).backward()

    def _batches(self, conditions: Tensor, targets: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each member goes through the rows in its own order, seeing all of them before any comes again."""
        conditions, targets = self._scale(conditions, targets)
        rows, needed = len(targets), self.steps * self.batch_size
        if rows * 8 < needed:
            order = torch.randint(rows, (self.members, needed), generator=self.generator, device=self.device)
        else:
            passes = self.members * -(-needed // rows)
            orders = [torch.randperm(rows, generator=self.generator, device=self.device) for _ in range(passes)]
            order = torch.cat(orders).view(self.members, -1)[:, :needed]
        table, sizes = torch.cat([conditions, targets], dim=1), [conditions.shape[1], targets.shape[1]]
        for index in order.reshape(self.members, self.steps, -1).transpose(0, 1).reshape(self.steps, -1):
            first, second = table.index_select(0, index).view(self.members, self.batch_size, -1).split(sizes, 2)
            yield first, second

    def _scale(self, conditions: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        if not self.scaled:
            self.rescale(moments(conditions), self.typical(targets))
        targets = (targets - self.target_shift) / self.target_scale
        return (conditions - self.condition_shift) / self.condition_scale, targets.asinh() if self.warped else targets

    def scaled_batch(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """A Trainer's batch in the form that ``loss`` takes."""
        conditions, targets = self._scale(*batch)
        return conditions.expand(self.members, -1, -1), targets.expand(self.members, -1, -1)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor | None:
        loss = self.loss(*self.scaled_batch(batch))
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        if self.scaled:
            self.log("val/loss", self.loss(*self.scaled_batch(batch)))

    def adam(
        self,
        rate: float,
        decay: bool,
        part: nn.Module | None = None,
        betas: tuple[float, float] | None = None,
    ) -> Any:
        """Fused Adam on ``part``, or on all weights, with a rate that falls linearly to zero if ``decay``."""
        betas = betas or (0.9, 0.99 if decay else 0.999)
        optimizer = torch.optim.Adam((self if part is None else part).parameters(), rate, betas, fused=True)
        total = self.steps if self._trainer is None else self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(0.0, 1 - step / total) if decay and total > 0 else 1.0
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each column; a constant column gets 1."""
    mean = values.mean(0)
    spread = (values - mean).square().mean(0).sqrt()
    return mean, torch.where(spread > 0, spread, 1.0)


def reset_linear(module: nn.Module, generator: torch.Generator) -> None:
    """PyTorch's usual initial weights for every linear layer, from ``generator`` instead of the global state."""
    for layer in module.modules():
        if isinstance(layer, nn.Linear):
            for weights in layer.parameters():
                weights.detach().uniform_(-(layer.in_features**-0.5), layer.in_features**-0.5, generator=generator)
