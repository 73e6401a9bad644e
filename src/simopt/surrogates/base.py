"""What every surrogate shares: scaling, sampling and the fitting loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from simopt.errors import SimoptError

MEAN_DRAWS = 16
"""Draws from each member behind a predicted mean. Their own noise adds at most 1/16 of the targets' variance."""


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
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=self.target_scale.dtype)

    def forward(self, conditions: Tensor) -> Tensor:
        """A draw from every member, on shared noise: (n, conditions) -> (members, n, targets)."""
        scaled = (conditions - self.condition_shift) / self.condition_scale
        z = self.randn(len(scaled), self.noise)
        drawn = self.generate(scaled.expand(self.members, -1, -1), z.expand(self.members, -1, -1))
        return self.target_shift + (unwarp(drawn) if self.warped else drawn) * self.target_scale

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
            self.descend(*self.standardised(conditions, targets))

    def descend(self, conditions: Tensor, targets: Tensor) -> None:
        """Take ``steps`` optimiser steps on scaled rows."""
        setup: Any = self.configure_optimizers()
        optimizer, schedule = setup["optimizer"], setup["lr_scheduler"]["scheduler"]
        for batch in self.batches(conditions, targets):
            optimizer.zero_grad()
            self.loss(*batch).backward()
            self.on_before_optimizer_step(optimizer)
            optimizer.step()
            schedule.step()

    def order(self, rows: int) -> Tensor:
        """The rows of each step, (steps, members, batch_size).

        Each member goes through the rows in its own order, seeing all of them before any comes again. Rows so few
        that they come up many times anyway are drawn with replacement.
        """
        needed = self.steps * self.batch_size
        if rows * 8 < needed:
            order = torch.randint(rows, (self.members, needed), generator=self.generator, device=self.device)
        else:
            passes = self.members * -(-needed // rows)
            orders = [torch.randperm(rows, generator=self.generator, device=self.device) for _ in range(passes)]
            order = torch.cat(orders).view(self.members, -1)[:, :needed]
        return order.reshape(self.members, self.steps, -1).transpose(0, 1)

    def batches(self, conditions: Tensor, targets: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Scaled rows as ``loss`` takes them, a batch for each step."""
        return ((conditions[index], targets[index]) for index in self.order(len(targets)))

    def standardised(self, conditions: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Rows in the model's own units. The first rows that it sees set those, unless ``rescale`` has."""
        if not self.scaled:
            self.rescale(moments(conditions), self.typical(targets))
        targets = (targets - self.target_shift) / self.target_scale
        return (conditions - self.condition_shift) / self.condition_scale, targets.asinh() if self.warped else targets

    def scaled_batch(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """A Trainer's batch in the form that ``loss`` takes."""
        if isinstance(batch, Tensor) or len(batch) != 2:
            raise SimoptError("A surrogate learns from batches of (conditions, targets). Give both.")
        conditions, targets = self._rows(batch[0], "condition"), self._rows(batch[1], "target")
        if not self.scaled:  # every device must work in the same units, the mean of their first batches'
            everywhere = (self.all_gather(scales) for scales in (moments(conditions), self.typical(targets)))
            self.rescale(*(_agreed(*gathered) for gathered in everywhere))
        conditions, targets = self.standardised(conditions, targets)
        return conditions.expand(self.members, -1, -1), targets.expand(self.members, -1, -1)

    def _rows(self, values: Tensor, kind: str) -> Tensor:
        """(n, width) in the model's precision. With a width of one, (n,) will do."""
        width = len(self.get_buffer(f"{kind}_shift"))
        if values.shape[1:] != (width,) and not (values.ndim == 1 == width):
            raise SimoptError(f"The surrogate was made for {kind}s of shape (n, {width}), but got {(*values.shape,)}.")
        return values.reshape(-1, width).to(self.target_scale.dtype)

    def training_step(self, batch: Sequence[Tensor]) -> Tensor | None:
        loss = self.loss(*self.scaled_batch(batch))
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Logs ``val/loss``, and ``val/squared_error`` of the predicted mean in the targets' units."""
        if not self.trainer.sanity_checking:  # which comes before the first training batch has set the units
            self._evaluate("val", batch)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Logs ``test/loss`` and ``test/squared_error``."""
        self._evaluate("test", batch)

    def predict_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """A draw from every member, (n, members, targets), for conditions or for a batch that begins with them."""
        self._require_fitted()
        return self(self._rows(batch if isinstance(batch, Tensor) else batch[0], "condition")).transpose(0, 1)

    def _evaluate(self, stage: str, batch: Sequence[Tensor]) -> None:
        self._require_fitted()
        loss = self.loss(*self.scaled_batch(batch))
        conditions, targets = self._rows(batch[0], "condition"), self._rows(batch[1], "target")
        mean = self(conditions.repeat(MEAN_DRAWS, 1)).reshape(-1, *targets.shape).mean(0)
        figures = {f"{stage}/loss": loss, f"{stage}/squared_error": (mean - targets).square().mean()}
        self.log_dict(figures, batch_size=len(targets), sync_dist=True)

    def _require_fitted(self) -> None:
        if not self.scaled:
            raise SimoptError("This surrogate has not been fitted. Fit it first, or load it from a checkpoint.")

    def adam(
        self,
        rate: float,
        decay: bool,
        weights: Iterable[Tensor] | None = None,
        betas: tuple[float, float] | None = None,
    ) -> Any:
        """Fused Adam on ``weights``, or on all, with a rate that falls linearly to zero if ``decay``.

        A Trainer with no limit on its steps keeps the rate constant.
        """
        betas = betas or usual_betas(decay)
        trained = self._trainer is not None and self.trainer.state.status == "running"
        # Under mixed precision, Lightning refuses to clip the gradients of a fused optimiser.
        optimizer = torch.optim.Adam(self.parameters() if weights is None else weights, rate, betas, fused=not trained)
        total = self.trainer.estimated_stepping_batches if trained else self.steps
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(0.0, 1 - step / total) if decay and total > 0 else 1.0
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def usual_betas(decay: bool) -> tuple[float, float]:
    """Adam's. A fit short enough to need a falling rate also needs a short memory of the gradient's size."""
    return 0.9, 0.99 if decay else 0.999


def _agreed(shifts: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """One (shift, scale) from those of the devices, which have a leading dimension if there are several."""
    return torch.atleast_2d(shifts).mean(0), torch.atleast_2d(scales).mean(0)


def unwarp(drawn: Tensor) -> Tensor:
    """The inverse of asinh, kept within what single precision can square."""
    return drawn.clamp(-20, 20).sinh()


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


def touching(loss: Tensor, module: nn.Module) -> Tensor:
    """The same loss, with a gradient for every weight of ``module``. DDP waits for them all at each backward pass."""
    return loss + 0 * sum(weights.sum() for weights in module.parameters())
