"""An ensemble of multilayer perceptrons, trained together as stacked weights."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from simopt.errors import unknown
from simopt.surrogates.base import Surrogate, unwarp, usual_betas

Layers = list[tuple[Tensor, Tensor]]
"""Each layer's weight (members, out, in) and bias (members, out, 1)."""

_ATEN = torch.ops.aten
# name -> the function, and what turns (the gradient after it, its input) into the gradient before it, in place
_ACTIVATIONS: dict[str, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    "silu": (nn.functional.silu, lambda slope, x: _ATEN.silu_backward.grad_input(slope, x, grad_input=slope)),
    "relu": (nn.functional.relu, lambda slope, x: _ATEN.threshold_backward.grad_input(slope, x, 0, grad_input=slope)),
}
_DRAWS = {"energy": 2, "squared": 1}
NOISE_STEPS = 10
"""Steps whose noise is drawn at once: enough to hide the cost of a call, and few enough for the papers' 100 inputs."""
VECTOR_LENGTH = 64
"""Weights are padded to a multiple of this. Adam's vectorised loop rounds differently from the one for its remainder,
and an ensemble's result must not depend on its place in a stack."""


class Ensemble(Surrogate):
    """Members map (conditions, z) to targets, and each layer of all members is one batched product.

    With ``score="energy"`` a member is trained on two draws ŷ, ŷ' by the energy score

        ½‖ŷ - y‖ + ½‖ŷ' - y‖ - ½‖ŷ - ŷ'‖

    (Gneiting and Raftery, 2007), which is least for the true distribution and needs no adversary. With
    ``"squared"``, as in "Simulating, fast and slow", it learns E[y] and ignores z, so the expectation of a
    nonlinear loss comes out wrong. ``SurrogateSettings`` describes the other arguments.

    Example:
        >>> model = Ensemble(conditions=3, targets=1)
        >>> lightning.Trainer(max_epochs=5).fit(model, DataLoader(TensorDataset(c, y), batch_size=128))
        >>> model(c).shape  # members, rows, targets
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
        for kind, name, known in (("activation", activation, _ACTIVATIONS), ("score", score, _DRAWS)):
            if name not in known:
                raise unknown(kind, name, known)
        self.members, self.score, self.rate, self.decay = members, score, rate, decay
        self.warped, self.draws = score == "energy", _DRAWS[score]
        self.activation = activation
        sizes = [conditions + noise, *[width] * depth, targets]
        self._shapes = [(after, size) for before, after in pairwise(sizes) for size in (before, 1)]
        self._sizes = [members * math.prod(shape) for shape in self._shapes]
        self.weights = nn.Parameter(torch.empty(sum(self._sizes)))
        self.reset()

    def layers(self, flat: Tensor, ensembles: int = 1) -> Layers:
        """Views of a flat tensor that holds the layers of this many ensembles, one layer after another."""
        sizes = [ensembles * size for size in self._sizes]
        return self._shaped(flat[: sum(sizes)].split(sizes))

    def _shaped(self, parts: Sequence[Tensor]) -> Layers:
        views = [part.reshape(-1, *shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return list(zip(views[::2], views[1::2], strict=True))

    def reset(self) -> None:
        for weight, bias in self.layers(self.weights.detach()):
            bound = weight.shape[2] ** -0.5
            weight.uniform_(-bound, bound, generator=self.generator)
            bias.uniform_(-bound, bound, generator=self.generator)

    def propagate(self, layers: Layers, inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """What goes into each layer and what comes out of it, all as (members, units, rows)."""
        into, out = [inputs], []
        for weight, bias in layers:
            out.append(torch.baddbmm(bias, weight, into[-1]))
            if len(out) < len(layers):
                into.append(_ACTIVATIONS[self.activation][0](out[-1]))
        return into, out

    def generate(self, conditions: Tensor, z: Tensor) -> Tensor:
        return self.propagate(self.layers(self.weights), torch.cat([conditions, z], dim=2).mT)[1][-1].mT

    def loss(self, conditions: Tensor, targets: Tensor) -> Tensor:
        members, rows, _ = targets.shape
        drawn = self.generate(conditions.repeat(1, self.draws, 1), self.randn(members, self.draws * rows, self.noise))
        return self.score_of(drawn.mT.unflatten(2, (self.draws, rows)) - targets.mT[:, :, None])

    def score_of(self, errors: Tensor) -> Tensor:
        """The members' mean score, from ŷ - y as (members, targets, draws, rows)."""
        if self.score == "squared":
            return errors.square().sum(1).mean()
        return errors.norm(dim=1).mean() - errors.diff(dim=2).norm(dim=1).mean() / 2

    def differentiate(self, layers: Layers, gradients: Layers, inputs: Tensor, targets: Tensor) -> None:
        """Write into ``gradients`` those of each ensemble's ``score_of``, for ``layers`` of any number of ensembles.

        ``inputs`` is (members, conditions and noise, draws × rows), and ``targets`` is (members, targets, 1, rows).
        The backward pass is written out because autograd measurably slows a fit: see docs/results.md, "Speed".
        """
        into, out = self.propagate(layers, inputs)
        errors = out[-1].unflatten(2, (self.draws, -1)) - targets
        slope = 2 * errors if self.score == "squared" else _direction(errors) - _direction(errors - errors.flip(2))
        slope = slope.flatten(2) / (self.members * inputs.shape[2])
        for index in reversed(range(len(layers))):
            torch.bmm(slope, into[index].mT, out=gradients[index][0])
            torch.sum(slope, 2, keepdim=True, out=gradients[index][1])
            if index:
                weight = layers[index][0].mT
                (torch.mul if weight.shape[2] == 1 else torch.bmm)(weight, slope, out=into[index])
                slope = _ACTIVATIONS[self.activation][1](into[index], out[index - 1])

    def descend(self, conditions: Tensor, targets: Tensor) -> None:
        descend_together([self], [(conditions, targets)])

    def configure_optimizers(self) -> Any:
        return self.adam(self.rate, self.decay)


def _direction(vectors: Tensor) -> Tensor:
    """The gradient of the length along dimension 1."""
    return vectors.sign() if vectors.shape[1] == 1 else nn.functional.normalize(vectors, dim=1)


@torch.no_grad()
def descend_together(ensembles: Sequence[Ensemble], data: Sequence[tuple[Tensor, Tensor]]) -> None:
    """Train ensembles that have the same settings, each on its own scaled rows, as if they were one large one.

    Each draws from its own generator, and ends with the weights that it would have reached alone.
    """
    first, count = ensembles[0], len(ensembles)
    parts = [part.flatten() for part in _stacked(ensembles).split(first._sizes, dim=1)]
    flat = nn.functional.pad(torch.cat(parts), (0, -count * len(first.weights) % VECTOR_LENGTH))
    gradient, mean, square = (torch.zeros_like(flat) for _ in range(3))
    layers, gradients = first.layers(flat, count), first.layers(gradient, count)
    # The functional form of ``configure_optimizers``: optimiser and schedule objects are slow at this size.
    steps_taken = torch.zeros((), dtype=torch.float32, device=flat.device)
    beta1, beta2 = usual_betas(first.decay)
    options: Any = {
        "beta1": beta1,
        "beta2": beta2,
        "eps": 1e-8,
        "weight_decay": 0.0,
        "amsgrad": False,
        "maximize": False,
    }
    for step, (inputs, targets) in enumerate(_batches(ensembles, data)):
        first.differentiate(layers, gradients, inputs, targets)
        rate = first.rate * (1 - first.decay * step / first.steps)
        adam([flat], [gradient], [mean], [square], [], [steps_taken], fused=True, lr=rate, **options)
    trained = torch.cat([part.view(count, -1) for layer in layers for part in layer], dim=1)
    for ensemble, weights in zip(ensembles, trained, strict=True):
        ensemble.weights.copy_(weights)


def _batches(ensembles: Sequence[Ensemble], data: Sequence[tuple[Tensor, Tensor]]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each step's inputs and targets for ``differentiate``. Members have rows of their own, and share their noise."""
    first, width = ensembles[0], data[0][0].shape[1]
    table, orders, offset = torch.cat([torch.cat(pair, dim=1) for pair in data]), [], 0
    for ensemble, (_, targets) in zip(ensembles, data, strict=True):
        orders.append(ensemble.order(len(targets)) + offset)
        offset += len(targets)
    inputs = table.new_empty(len(ensembles), first.members, width + first.noise, first.draws, first.batch_size)
    stacked = inputs.flatten(0, 1)
    conditions, z, joined = stacked[:, :width], inputs[:, :, width:], stacked.flatten(2)
    for step, index in enumerate(torch.cat(orders, dim=1).flatten(1)):
        if step % NOISE_STEPS == 0:
            noise = torch.stack([ensemble.randn(NOISE_STEPS, 1, *z.shape[2:]) for ensemble in ensembles], dim=1)
        rows = table.index_select(0, index).view(len(stacked), first.batch_size, -1).mT[:, :, None]
        conditions.copy_(rows[:, :width])
        z.copy_(noise[step % NOISE_STEPS])
        yield joined, rows[:, width:].contiguous()


def draw_together(ensembles: Sequence[Ensemble], conditions: Tensor) -> Tensor:
    """What each ensemble's ``forward`` gives: (ensembles, n, conditions) -> (ensembles, members, n, targets)."""
    first, rows = ensembles[0], conditions.shape[1]
    shift, scale, target_shift, target_scale = (
        torch.stack([getattr(ensemble, name) for ensemble in ensembles])[:, None]
        for name in ("condition_shift", "condition_scale", "target_shift", "target_scale")
    )
    z = torch.stack([ensemble.randn(rows, first.noise) for ensemble in ensembles])
    inputs = torch.cat([((conditions - shift) / scale).mT, z.mT], dim=1)[:, None].expand(-1, first.members, -1, -1)
    layers = first._shaped(_stacked(ensembles).split(first._sizes, dim=1))
    drawn = first.propagate(layers, inputs.contiguous().flatten(0, 1))[1][-1].mT.unflatten(0, (len(ensembles), -1))
    return target_shift[:, None] + (unwarp(drawn) if first.warped else drawn) * target_scale[:, None]


def _stacked(ensembles: Sequence[Ensemble]) -> Tensor:
    with torch.no_grad():
        return torch.stack([ensemble.weights for ensemble in ensembles])
