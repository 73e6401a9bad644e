"""A conditional Cramér GAN."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from simopt.surrogates.base import Surrogate, reset_linear, touching


class CramerGan(Surrogate):
    """The generator minimises the energy distance between real and drawn targets, seen through a critic h.

    With two draws g, g' and f(y) = ‖h(y) - h(g')‖ - ‖h(y)‖, the critic maximises f(y) - f(g), less 10 times
    (‖∇f‖ - 1)² between y and g (Bellemare et al., 2017). The layers and Adam's betas are those of Shirobokov
    et al. (2020), appendix A.1, whose sizes are ``width=100, features=256, batch_size=512, rate=8e-4``.
    """

    def __init__(
        self,
        conditions: int,
        targets: int,
        width: int = 48,
        features: int = 16,
        noise: int = 4,
        steps: int = 250,
        batch_size: int = 192,
        rate: float = 4e-3,
        seed: int = 0,
        decay: bool = True,
    ) -> None:
        super().__init__(conditions, targets, noise, steps, batch_size, seed)
        self.save_hyperparameters()
        self.automatic_optimization, self.rate, self.decay = False, rate, decay
        self.maker = _network([conditions + noise, width, width, width, targets])
        self.critic = _network([conditions + targets, width, width, features])
        self.reset()

    def reset(self) -> None:
        reset_linear(self, self.generator)

    def generate(self, conditions: Tensor, z: Tensor) -> Tensor:
        return self.maker(torch.cat([conditions, z], dim=2))

    def _pair(self, conditions: Tensor) -> Tensor:
        return self.generate(conditions.expand(2, -1, -1), self.randn(2, conditions.shape[1], self.noise))

    def _seen(self, conditions: Tensor, targets: Tensor) -> Tensor:
        return self.critic(torch.cat([conditions.expand(len(targets), -1, -1), targets], dim=2))

    def loss(self, conditions: Tensor, targets: Tensor) -> Tensor:
        real, one, other = self._seen(conditions, torch.cat([targets, self._pair(conditions)]))
        return ((real - one).norm(dim=1) + (real - other).norm(dim=1) - (one - other).norm(dim=1)).mean()

    def critic_loss(self, conditions: Tensor, targets: Tensor) -> Tensor:
        with torch.no_grad():
            pair = self._pair(conditions)
        real, one, other = self._seen(conditions, torch.cat([targets, pair]))

        def witness(seen: Tensor) -> Tensor:
            return _length(seen - other) - _length(seen)

        share = torch.rand(1, len(real), 1, generator=self.generator, device=self.device, dtype=targets.dtype)
        between = torch.lerp(pair[:1].to(targets), targets, share).requires_grad_()
        (slope,) = torch.autograd.grad(witness(self._seen(conditions, between)).sum(), between, create_graph=True)
        return (witness(one) - witness(real)).mean() + 10 * (slope.norm(dim=2) - 1).square().mean()

    def configure_optimizers(self) -> Any:
        return [self.adam(self.rate, self.decay, part.parameters(), (0.5, 0.999)) for part in (self.critic, self.maker)]

    def _update(self, batch: tuple[Tensor, Tensor], optimizers: Sequence[Any], schedules: Sequence[Any]) -> Tensor:
        parts = (self.critic, self.critic_loss), (self.maker, self.loss)
        for (part, function), optimizer, schedule in zip(parts, optimizers, schedules, strict=True):
            optimizer.zero_grad()
            loss = function(*batch)
            if self._trainer is not None and self.trainer.training:
                self.manual_backward(touching(loss, self))
            else:
                loss.backward(inputs=list(part.parameters()))
            optimizer.step()
            schedule.step()
        return loss

    def descend(self, conditions: Tensor, targets: Tensor) -> None:
        setups = self.configure_optimizers()
        for batch in self.batches(conditions, targets):
            self._update(batch, [s["optimizer"] for s in setups], [s["lr_scheduler"]["scheduler"] for s in setups])

    def training_step(self, batch: Sequence[Tensor]) -> None:
        parts: Any = self.optimizers(), self.lr_schedulers()
        self.log("train/loss", self._update(self.scaled_batch(batch), *parts), prog_bar=True)


def _length(vectors: Tensor) -> Tensor:
    """The norm, with a second derivative at zero. In half precision, two draws can be exactly equal."""
    return (vectors.square().sum(dim=-1) + 1e-12).sqrt()


def _network(sizes: list[int]) -> nn.Sequential:
    """Tanh after each hidden layer but the last, which is a leaky ReLU."""
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-3], nn.LeakyReLU(0.2), layers[-2])
