"""A neural surrogate of the simulator inside one box, and the objective's gradient through it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simopt.methods.surrogate.box import Box
from simopt.methods.surrogate.rows import Rows, differentiable
from simopt.problem import Array, Problem
from simopt.simulation.records import Evaluation
from simopt.surrogates.base import Surrogate, moments
from simopt.surrogates.ensemble import Ensemble
from simopt.surrogates.monitor import compare
from simopt.surrogates.settings import SurrogateSettings

Build = Callable[[int, int, SurrogateSettings], Surrogate]
"""Makes a surrogate from the numbers of its conditions and targets."""
KEPT = 0.5
"""The share of its weights that a warm surrogate keeps at a fit. Kept whole, they grow until it no longer learns."""


def build_ensemble(conditions: int, targets: int, settings: SurrogateSettings) -> Surrogate:
    names = (
        "members",
        "width",
        "depth",
        "activation",
        "noise",
        "score",
        "steps",
        "batch_size",
        "rate",
        "decay",
    )
    return Ensemble(conditions, targets, **{name: getattr(settings, name) for name in names})


@dataclass(frozen=True)
class Prediction:
    """The surrogate's view of one design."""

    value: float
    violation: float
    gradient: Array
    """Of the objective, plus a pull towards each violated constraint that is twice as strong."""
    uncertainty: float
    """σ, the standard deviation of the members' mean outputs, in units of the outputs' spread in the data."""


class LocalModel:
    """Fits a surrogate of (design, x) -> outputs to the evaluations in ``box``.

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
        device: torch.device | str = "cpu",
    ) -> None:
        self.problem, self.box, self.rng, self.settings = problem, box, rng, settings
        self.build, self.warm, self.weights, self.device = build, warm, weights, device
        self.surrogate: Surrogate | None = None
        self.evaluations: Sequence[Evaluation] = ()
        self._rows: Rows | None = None
        self._outputs = False
        self._spread = torch.ones(1, device=device)
        self._last: tuple[Array, Prediction] | None = None

    @property
    def fitted(self) -> bool:
        """Whether the last fit had any sample that succeeded."""
        return self._rows is not None

    def fit(self, evaluations: Sequence[Evaluation]) -> None:
        self.evaluations, self._last, self._rows = evaluations, None, None
        working = next((e for e in evaluations if not e.failed), None)
        if working is None:
            return
        settings = self.settings
        if self.surrogate is None:
            self._outputs = settings.target == "outputs" and differentiable(self.problem.objective, working.y)
            rare = np.mean(working.losses == np.median(working.losses)) > 0.5 and len(working.losses) > 1
            if rare and self.problem.objective.level is None:  # the energy score would learn that nothing happens
                self.settings, self._outputs = replace(settings, score="squared"), False
        most = None if settings.epochs else settings.members * settings.steps * settings.batch_size
        rows = self._rows = Rows(self.problem, evaluations, self._outputs, most, self.rng)
        conditions, targets = self._tensor(rows.conditions), self._tensor(rows.targets)
        surrogate = self._prepare(conditions, targets)
        steps = settings.epochs and settings.epochs * math.ceil(len(targets) / settings.batch_size)
        surrogate.requires_grad_(True).fit(conditions, targets, steps)
        surrogate.requires_grad_(False)

    def _prepare(self, conditions: Tensor, targets: Tensor) -> Surrogate:
        if self.surrogate is None:
            self.surrogate = self.build(conditions.shape[1], targets.shape[1], self.settings).to(self.device)
            shapes = {name: value.shape for name, value in self.surrogate.state_dict().items()}
            if self.weights and shapes == {name: value.shape for name, value in self.weights.items()}:
                self.surrogate.load_state_dict(self.weights)
        surrogate, count = self.surrogate, self.problem.space.dimension
        surrogate.generator.manual_seed(int(self.rng.integers(2**63)))
        if self.warm and surrogate.scaled:
            surrogate.refresh(KEPT)
        else:
            surrogate.reset()
        (shift, scale), outer = moments(conditions), surrogate.typical(targets)
        shift[:count], scale[:count], self._spread = self._tensor(self.box.centre), self.box.width, outer[1]
        if self.settings.standardise:
            surrogate.rescale((shift, scale), outer)
        surrogate.scaled.fill_(True)
        return surrogate

    def predict(self, design: Array) -> Prediction:
        """From fresh inputs and noise. The last answer is kept, so σ and the next step share one pass."""
        if self._last is None or self._last[0] is not design:
            with torch.enable_grad():
                self._last = design, self._predict(design)
        return self._last[1]

    def _predict(self, design: Array) -> Prediction:
        point = self._tensor(design).requires_grad_()
        drawn = self._draw(point, self.problem.inputs.draw(self.settings.gradient_samples, self.rng))
        first = drawn.shape[-1] - len(self.problem.constraints)
        value = self._statistic(self._losses(drawn[..., :first]))
        gradient = _slope(value, point)
        violation, pull = 0.0, 2 * (np.linalg.norm(gradient) or 1.0)
        for column in range(first, drawn.shape[-1]):
            if (excess := drawn[..., column].mean()) > 0:
                slope = _slope(excess, point)
                gradient = gradient + pull * slope / (np.linalg.norm(slope) or 1.0)
                violation += excess.item()
        means = drawn.detach()[:, : self.settings.uncertainty_samples, :first].mean(1) / self._spread[:first]
        return Prediction(value.item(), violation, gradient, float(means.cpu().numpy().std(axis=0).mean()))

    def _draw(self, point: Tensor, x: Array) -> Tensor:
        assert self.surrogate is not None
        return self.surrogate(torch.cat([point.expand(len(x), -1), self._tensor(x)], dim=1))

    def _losses(self, drawn: Tensor) -> Tensor:
        if not self._outputs:
            return drawn[..., 0]
        return self.problem.objective.signed(drawn.flatten(0, 1).double()).view(drawn.shape[:2])

    def _statistic(self, losses: Tensor) -> Tensor:
        """Of (members, n) losses. A quantile is the mean of its neighbours, for a steadier gradient."""
        level, count = self.problem.objective.level, losses.shape[1]
        if level is None:
            return losses.mean()
        middle, half = level * (count - 1), count * min(level, 1 - level) / 5
        return losses.sort(dim=1).values[:, math.floor(middle - half) : math.ceil(middle + half) + 1].mean()

    def diagnostics(self) -> dict[str, float]:
        """How the surrogate's losses at the box's centre compare with the simulated ones."""
        centre = [e for e in self.evaluations if np.array_equal(e.design, self.box.centre) and len(e.losses) > 1]
        if not centre or self.surrogate is None:
            return {}
        state = self.surrogate.generator.get_state()
        with torch.no_grad():
            drawn = self._draw(self._tensor(self.box.centre), np.nan_to_num(centre[-1].x))
            losses = self._losses(drawn[..., : drawn.shape[-1] - len(self.problem.constraints)])
        self.surrogate.generator.set_state(state)
        return compare(centre[-1].losses, losses.double().flatten().cpu().numpy())

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self.device)


def _slope(value: Tensor, point: Tensor) -> Array:
    (slope,) = torch.autograd.grad(value, point, retain_graph=True)
    return np.nan_to_num(slope.double().cpu().numpy(), posinf=0.0, neginf=0.0)
