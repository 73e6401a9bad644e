"""A neural surrogate of the simulator inside one box, and the objective's gradient through it.

``fit_together`` and ``predict_together`` serve any number of models in single tensor operations. A model draws only
from its own generators, so its results do not depend on the company that it is in.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simopt.methods.surrogate.box import Box
from simopt.methods.surrogate.rows import Samples, differentiable, training_rows
from simopt.problem import Array, Problem
from simopt.simulation.records import Evaluation
from simopt.surrogates.base import Surrogate, moments
from simopt.surrogates.ensemble import Ensemble, descend_together, draw_together
from simopt.surrogates.monitor import compare
from simopt.surrogates.settings import SurrogateSettings

Build = Callable[[int, int, SurrogateSettings], Surrogate]
"""Makes a surrogate from the numbers of its conditions and targets."""
_ENSEMBLE = ("members", "width", "depth", "activation", "noise", "score", "steps", "batch_size", "rate", "decay")
STACK_UNITS = 2**18
"""The most activations in one layer of a stack. Larger stacks fall out of the processor's cache and gain nothing."""
THREAD_UNITS = 2**15
"""The fewest that are worth a thread. With fewer, threads mostly wait for each other's turn in Python."""


def build_ensemble(conditions: int, targets: int, settings: SurrogateSettings) -> Surrogate:
    return Ensemble(conditions, targets, **{name: getattr(settings, name) for name in _ENSEMBLE})


@dataclass(frozen=True)
class Prediction:
    """The surrogate's view of one design."""

    value: float
    violation: float
    gradient: Array
    """Of the objective, plus a pull towards each violated constraint that is twice as strong."""
    uncertainty: float
    """σ, the standard deviation of the members' mean outputs, in units of the outputs' spread in the data."""
    deviation: float
    """σ in the outputs' own units."""


class LocalModel:
    """Fits a surrogate of (design, x) -> outputs to the evaluations in ``box``, and to what ``replay`` has there.

    Each fit starts from new weights, unless ``warm``. ``weights`` is a state to begin a warm model with.
    """

    def __init__(
        self,
        problem: Problem,
        box: Box,
        rng: np.random.Generator,
        settings: SurrogateSettings,
        build: Build = build_ensemble,
        *,
        warm: bool = False,
        weights: dict[str, Tensor] | None = None,
        replay: Samples | None = None,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.problem, self.box, self.rng, self.settings = problem, box, rng, settings
        self.build, self.warm, self.weights, self.replay = build, warm, weights, replay
        self.device, self.dtype = device, dtype
        self.surrogate: Surrogate | None = None
        self.evaluations: Sequence[Evaluation] = ()
        self.fitted = False
        """Whether the last fit had any sample that succeeded."""
        self._unfitted: tuple[Tensor, Tensor, int] | None = None
        """Conditions, targets and steps, between ``prepare`` and the fit."""
        self._outputs = False
        self._spread: Array = np.ones(1)
        self._kind: Hashable = None
        """Equal for models that can be stacked."""
        self._known: list[tuple[Array, Prediction]] = []

    def fit(self, evaluations: Sequence[Evaluation]) -> None:
        self.prepare(evaluations)
        fit_together([self])

    def prepare(self, evaluations: Sequence[Evaluation]) -> None:
        """All of a fit but its steps of Adam, which ``fit_together`` takes."""
        working = next((e for e in evaluations if not e.failed), None)
        self.evaluations, self._known, self.fitted = evaluations, [], working is not None
        if working is None:
            return
        settings, replay = self.settings, self.replay
        if self.surrogate is None:
            self._outputs = settings.target == "outputs" and differentiable(self.problem.objective, working.y)
            rare = np.mean(working.losses == np.median(working.losses)) > 0.5 and len(working.losses) > 1
            if rare and self.problem.objective.level is None:  # the energy score would learn that nothing happens
                self.settings, self._outputs = replace(settings, score="squared"), False
        if replay is not None:
            alike = replay.y.shape[1] == working.y.shape[1]
            replay = replay[self.box.contains(replay.designs)] if alike else None
        rows = training_rows(self.problem, evaluations, self._outputs, settings.most_rows, self.rng, replay)
        conditions, targets = map(self._tensor, rows)
        self._restart(conditions, targets)
        steps = settings.epochs and settings.epochs * math.ceil(len(targets) / settings.batch_size)
        assert self.surrogate is not None
        self._unfitted = conditions, targets, steps or self.surrogate.steps

    def _restart(self, conditions: Tensor, targets: Tensor) -> None:
        """Give the surrogate its first weights and its units."""
        if self.surrogate is None:
            widths = conditions.shape[1], targets.shape[1]
            self.surrogate = self.build(*widths, self.settings).to(self.device, self.dtype)
            self._kind = (self.settings, self._outputs, widths) if isinstance(self.surrogate, Ensemble) else id(self)
            shapes = {name: value.shape for name, value in self.surrogate.state_dict().items()}
            if self.weights and shapes == {name: value.shape for name, value in self.weights.items()}:
                self.surrogate.load_state_dict(self.weights)
        surrogate, count = self.surrogate, self.problem.space.dimension
        surrogate.generator.manual_seed(int(self.rng.integers(2**63)))
        if self.warm and surrogate.scaled:
            surrogate.refresh(self.settings.warm_share)
        else:
            surrogate.reset()
        outer = surrogate.typical(targets)
        self._spread = outer[1].cpu().numpy()
        if self.settings.standardise:
            shift, scale = moments(conditions[:, count:])
            centre, width = self._tensor(self.box.centre), self._tensor(np.full(count, self.box.width))
            surrogate.rescale((torch.cat([centre, shift]), torch.cat([width, scale])), outer)
        surrogate.scaled.fill_(True)

    def predict(self, design: Array) -> Prediction:
        """From fresh inputs and noise. The last two answers are kept, so σ and the next step share one pass."""
        if self._recall(design) is None:
            predict_together([(self, design)])
        prediction = self._recall(design)
        assert prediction is not None
        return prediction

    def _recall(self, design: Array) -> Prediction | None:
        return next((prediction for known, prediction in self._known if known is design), None)

    def _losses(self, drawn: Tensor) -> Tensor:
        """(..., outputs) -> (...). A user's loss gets double precision on the CPU, as it does with real outputs."""
        if not self._outputs:
            return drawn[..., 0]
        return self.problem.objective.signed(drawn.flatten(0, -2).cpu().double()).view(drawn.shape[:-1])

    def _statistic(self, losses: Tensor) -> Tensor:
        """(models, members, n) -> (models,). A quantile is the mean of its neighbours, for a steadier gradient."""
        level, count = self.problem.objective.level, losses.shape[-1]
        if level is not None:
            middle, half = level * (count - 1), count * min(level, 1 - level) / 5
            losses = losses.sort(dim=-1).values[..., math.floor(middle - half) : math.ceil(middle + half) + 1]
        return losses.flatten(1).mean(1)

    def diagnostics(self) -> dict[str, float]:
        """How the surrogate's losses at the box's centre compare with the simulated ones."""
        centre = [e for e in self.evaluations if np.array_equal(e.design, self.box.centre) and len(e.losses) > 1]
        if not centre or self.surrogate is None:
            return {}
        state, x = self.surrogate.generator.get_state(), np.nan_to_num(centre[-1].x)
        with torch.no_grad():
            drawn = self.surrogate(self._tensor(np.hstack([np.tile(self.box.centre, (len(x), 1)), x])))
            losses = self._losses(drawn[..., : drawn.shape[-1] - len(self.problem.constraints)])
        self.surrogate.generator.set_state(state)
        return compare(centre[-1].losses, _array(losses).ravel())

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)


def fit_together(models: Iterable[LocalModel], threads: int = 1, run: Callable[..., Iterable[Any]] = map) -> None:
    """Fit the models that are prepared, in stacks enough for ``threads``. ``run`` maps a function over those."""
    alike: dict[Hashable, list[LocalModel]] = defaultdict(list)
    for model in models:
        if model._unfitted is not None:
            alike[model._kind, model._unfitted[2]].append(model)
    stacks = []
    for group in alike.values():
        settings = group[0].settings
        units = len(group) * settings.members * 2 * settings.batch_size * settings.width
        count = min(len(group), max(math.ceil(units / STACK_UNITS), min(threads, units // THREAD_UNITS)))
        stacks += [group[index::count] for index in range(count)]
    list(run(_fit_stack, stacks))


def _fit_stack(models: Sequence[LocalModel]) -> None:
    surrogates: list[Any] = [model.surrogate for model in models]
    data: list[Any] = [model._unfitted for model in models]
    if len(models) == 1:
        surrogates[0].requires_grad_(True).fit(*data[0])
    else:
        for surrogate in surrogates:
            surrogate.steps = data[0][2]
        descend_together(surrogates, [s.standardised(*rows[:2]) for s, rows in zip(surrogates, data, strict=True)])
    for model, surrogate in zip(models, surrogates, strict=True):
        model._unfitted = None
        surrogate.requires_grad_(False)


def predict_together(wanted: Iterable[tuple[LocalModel, Array]]) -> None:
    """Work out each model's prediction for a design, which ``predict`` then returns at once."""
    alike: dict[Hashable, list[tuple[LocalModel, Array]]] = defaultdict(list)
    for model, design in wanted:
        if model.fitted and model._recall(design) is None:
            objective = model.problem.objective
            loss = id(objective.loss), id(objective.observed), objective.sign, objective.level
            alike[model._kind, loss].append((model, design))
    for group in alike.values():
        settings = group[0][0].settings
        size = max(1, STACK_UNITS // (settings.members * settings.gradient_samples * settings.width))
        for first in range(0, len(group), size):
            with torch.enable_grad():
                _predict_stack(*zip(*group[first : first + size], strict=True))


def _predict_stack(models: Sequence[LocalModel], designs: Sequence[Array]) -> None:
    first, settings = models[0], models[0].settings
    points = first._tensor(np.array(designs)).requires_grad_()
    x = first._tensor(np.array([model.problem.inputs.draw(settings.gradient_samples, model.rng) for model in models]))
    conditions = torch.cat([points[:, None].expand(-1, x.shape[1], -1), x], dim=2)
    surrogates: list[Any] = [model.surrogate for model in models]
    stacks = isinstance(first.surrogate, Ensemble)
    drawn = draw_together(surrogates, conditions) if stacks else surrogates[0](conditions[0])[None]
    outputs = drawn.shape[-1] - len(first.problem.constraints)
    values = first._statistic(first._losses(drawn[..., :outputs]))
    gradients, violations = _slopes(values, points), np.zeros(len(models))
    pulls = 2 * _lengths(gradients)
    for column in range(outputs, drawn.shape[-1]):
        excess = drawn[..., column].flatten(1).mean(1)
        if (over := np.maximum(_array(excess), 0)).any():
            slopes = _slopes(excess, points)
            gradients += (over > 0)[:, None] * pulls * slopes / _lengths(slopes)
            violations += over
    deviations = _array(drawn[:, :, : settings.uncertainty_samples, :outputs]).mean(axis=2).std(axis=1)
    scaled = deviations / np.array([model._spread[:outputs] for model in models])
    found = zip(_array(values), violations, gradients, scaled.mean(axis=1), deviations.mean(axis=1), strict=True)
    for model, design, fields in zip(models, designs, found, strict=True):
        model._known = [*model._known[-1:], (design, Prediction(*fields))]


def _slopes(values: Tensor, points: Tensor) -> Array:
    """Each value's gradient at its own point."""
    (slopes,) = torch.autograd.grad(values.sum(), points, retain_graph=True)
    return np.nan_to_num(_array(slopes), posinf=0.0, neginf=0.0)


def _lengths(rows: Array) -> Array:
    """As a column, with 1 in place of 0."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)


def _array(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()
