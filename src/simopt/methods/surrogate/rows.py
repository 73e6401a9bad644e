"""Evaluations as training rows for a neural surrogate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from simopt.problem import Array, Objective, Problem
from simopt.simulation.records import Evaluation


@dataclass(frozen=True, eq=False)
class Samples:
    """Simulated samples, one in each row, in single precision."""

    designs: Array
    x: Array
    y: Array
    losses: Array
    constraints: Array

    @classmethod
    def of(cls, evaluations: Sequence[Evaluation], share: float = 1.0) -> "Samples":
        """The first ``share`` of the samples of each evaluation. At least one of them must have some."""
        working = [e for e in evaluations if not e.failed]
        counts = [math.ceil(share * len(e.losses)) for e in working]
        columns = (
            np.concatenate([getattr(e, name)[:count] for e, count in zip(working, counts, strict=True)], dtype="f4")
            for name in ("x", "y", "losses", "constraints")
        )
        return cls(np.array([e.design for e in working], dtype="f4").repeat(counts, axis=0), *columns)

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(*(np.concatenate(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.losses)

    def __getitem__(self, rows: Any) -> "Samples":
        return Samples(*(column[rows] for column in vars(self).values()))


def training_rows(
    problem: Problem,
    evaluations: Sequence[Evaluation],
    outputs: bool,
    most: int | None,
    rng: np.random.Generator,
    replay: Samples | None = None,
) -> tuple[Array, Array]:
    """Conditions (design, x) and targets (outputs or the loss, then constraints).

    The evaluations give at most about ``most`` rows, and ``replay`` is added to them. A design that mostly failed
    borrows the worse half of the worst design's rows, so that the surrogate rises towards it. Earlier evaluations
    that came without inputs get fresh ones, which explain nothing.
    """
    working = [e for e in evaluations if not e.failed]
    worst = max(working, key=lambda e: e.value)
    typical = min(e.failure_rate for e in working)
    share = min(1.0, (most or np.inf) / sum(len(e.losses) for e in working))
    designs, xs, modelled, constraints = [], [], [], []
    for evaluation in evaluations:
        source: Evaluation = evaluation
        rows: Any = slice(math.ceil(share * len(evaluation.losses)))
        if evaluation.failed or evaluation.failure_rate > typical + 0.5:
            source, rows = worst, np.argsort(worst.losses)[len(worst.losses) // 2 :]
        x = source.x[rows]
        designs.append(np.broadcast_to(evaluation.design, (len(x), problem.space.dimension)))
        xs.append(problem.inputs.draw(len(x), rng) if np.isnan(x).any() else x)
        modelled.append(source.y[rows] if outputs else source.losses[rows, None])
        constraints.append(source.constraints[rows])
    if replay is not None:
        designs.append(replay.designs)
        xs.append(replay.x)
        modelled.append(replay.y if outputs else replay.losses[:, None])
        constraints.append(replay.constraints)
    conditions = np.empty((sum(map(len, xs)), problem.space.dimension + xs[0].shape[1]), dtype="f4")
    np.concatenate(designs, out=conditions[:, : problem.space.dimension])
    np.concatenate(xs, out=conditions[:, problem.space.dimension :])
    return conditions, np.hstack([np.concatenate(modelled), np.concatenate(constraints)])


def differentiable(objective: Objective, y: Array) -> bool:
    """Whether the loss is a function of the outputs that passes a gradient. If not, the loss is modelled."""
    if objective.loss is None:
        return False
    point = torch.tensor(y[:256], requires_grad=True)
    try:
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(objective.signed(point).sum(), point)
    except (RuntimeError, TypeError, AttributeError):
        return False
    return bool(slope.any())
