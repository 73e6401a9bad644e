"""An ensemble of multilayer perceptrons, trained together as stacked weights."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from simopt.surrogates.base import Surrogate

Layers = list[tuple[Tensor, Tensor]]

# name -> the function, and (slope after it, its input) -> slope before it
_ACTIVATIONS: dict[str, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    "silu": (nn.functional.silu, lambda slope, before: torch.ops.aten.silu_backward.default(slope, before)),
    "relu": (nn.functional.relu, lambda slope, before: slope * (before > 0)),
}


class Ensemble(Surrogate):
    """Members map (conditions, z) to targets, and each layer of all members is one batched product.

    With ``score="energy"`` a member is trained on two draws ŷ, ŷ' by the energy score

        ½‖ŷ - y‖ + ½‖ŷ' - y‖ - ½‖ŷ - ŷ'‖

    (Gneiting and Raftery, 2007), which is least for the true distribution and needs no adversary. With
    ``"squared"``, as in "Simulating, fast and slow", it learns E[y] and ignores z, so the expectation of a
    nonlinear loss comes out wrong. ``SurrogateSettings`` describes the other arguments.
    """

    def __init__(
        self,
        conditions: int,
        targets: int,
        members: int = 3,
        width: int = 32,
        depth: int = 2,
        activation: str = "silu",
        noise: int = 4,
        score: str = "energy",
        steps: int = 100,
        batch_size: int = 128,
        rate: float = 5e-2,
        decay: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(conditions, targets, noise, steps, batch_size, seed)
        self.save_hyperparameters()
        self.members, self.score, self.rate, self.decay = members, score, rate, decay
        self.warped = score == "energy"
        self.activation, self.derivative = _ACTIVATIONS[activation]
        sizes = [conditions + noise, *[width] * depth, targets]
        self._shapes = [(members, after, size) for before, after in pairwise(sizes) for size in (before, 1)]
        self.weights = nn.Parameter(torch.empty(sum(map(math.prod, self._shapes))))
        self.reset()

    def _layers(self, flat: Tensor) -> Layers:
        """Views of a flat tensor as each layer's weight (members, out, in) and bias (members, out, 1)."""
        parts = flat.split([math.prod(shape) for shape in self._shapes])
        views = [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return list(zip(views[::2], views[1::2], strict=True))

    def reset(self) -> None:
        for weight, bias in self._layers(self.weights.detach()):
            bound = weight.shape[2] ** -0.5
            weight.uniform_(-bound, bound, generator=self.generator)
            bias.uniform_(-bound, bound, generator=self.generator)

    def _pass(self, layers: Layers, inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """What goes into each layer and what comes out of it, all as (members, units, rows)."""
        into, out = [inputs.mT], []
        for weight, bias in layers:
            out.append(torch.baddbmm(bias, weight, into[-1]))
            if len(out) < len(layers):
                into.append(self.activation(out[-1]))
        return into, out

    def generate(self, conditions: Tensor, z: Tensor) -> Tensor:
        return self._pass(self._layers(self.weights), torch.cat([conditions, z], dim=2))[1][-1].mT

    def _errors(self, layers: Layers, conditions: Tensor, targets: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """ŷ - y as (members, targets, draws, rows), and the pass that gave it."""
        (members, rows, width), draws = targets.shape, 2 if self.score == "energy" else 1
        z = self.randn(members, draws, rows, self.noise)
        inputs = torch.cat([conditions[:, None].expand(-1, draws, -1, -1), z], dim=3)
        into, out = self._pass(layers, inputs.view(members, draws * rows, -1))
        return out[-1].view(members, width, draws, rows) - targets.mT[:, :, None], into, out

    def loss(self, conditions: Tensor, targets: Tensor) -> Tensor:
        errors, _, _ = self._errors(self._layers(self.weights), conditions, targets)
        if self.score == "squared":
            return errors.square().sum(1).mean()
        return errors.norm(dim=1).mean() - errors.diff(dim=2).norm(dim=1).mean() / 2

    def descend(self, batches: Iterator[tuple[Tensor, Tensor]]) -> None:
        self.weights.grad = torch.zeros_like(self.weights)
        self._views = self._layers(self.weights.detach()), self._layers(self.weights.grad)
        super().descend(batches)

    def differentiate(self, conditions: Tensor, targets: Tensor) -> None:
        """The gradient of ``loss``, written out: at this size, autograd's bookkeeping triples a step's time."""
        layers, gradients = self._views
        errors, into, out = self._errors(layers, conditions, targets)
        slope = 2 * errors if self.score == "squared" else _direction(errors) - _direction(errors - errors.flip(2))
        slope = slope.flatten(2) / (errors.numel() / errors.shape[1])
        for index in reversed(range(len(layers))):
            torch.bmm(slope, into[index].mT, out=gradients[index][0])
            torch.sum(slope, 2, keepdim=True, out=gradients[index][1])
            if index:
                slope = self.derivative(torch.bmm(layers[index][0].mT, slope), out[index - 1])

    def configure_optimizers(self) -> Any:
        return self.adam(self.rate, self.decay)


def _direction(vectors: Tensor) -> Tensor:
    """The gradient of the length along dimension 1."""
    return vectors.sign() if vectors.shape[1] == 1 else nn.functional.normalize(vectors, dim=1)
