"""Evaluations as training rows for a neural surrogate."""

from collections.abc import Sequence

import numpy as np
import torch

from simopt.problem import Array, Objective, Problem
from simopt.simulation.records import Evaluation


class Rows:
    """``conditions`` (design, x) and ``targets`` (outputs or the loss, then constraints), at most ``most`` rows.

    A design that mostly failed borrows the worse half of the worst design's rows, so that the surrogate
    rises towards it. Earlier evaluations that came without inputs get fresh ones, which explain nothing.
    """

    def __init__(
        self,
        problem: Problem,
        evaluations: Sequence[Evaluation],
        outputs: bool,
        most: int | None,
        rng: np.random.Generator,
    ) -> None:
        working = [e for e in evaluations if not e.failed]
        worst = max(working, key=lambda e: e.value)
        typical = min(e.failure_rate for e in working)
        share = min(1.0, (most or np.inf) / sum(len(e.losses) for e in working))
        conditions, targets = [], []
        for evaluation in evaluations:
            source, rows = evaluation, np.arange(int(np.ceil(share * len(evaluation.losses))))
            if evaluation.failed or evaluation.failure_rate > typical + 0.5:
                source, rows = worst, np.argsort(worst.losses)[len(worst.losses) // 2 :]
            x = source.x[rows]
            if np.isnan(x).any():
                x = problem.inputs.draw(len(rows), rng)
            conditions.append(np.hstack([np.broadcast_to(evaluation.design, (len(x), problem.space.dimension)), x]))
            modelled = source.y[rows] if outputs else source.losses[rows, None]
            targets.append(np.hstack([modelled, source.constraints[rows]]))
        self.conditions: Array = np.concatenate(conditions, dtype=np.float32)
        self.targets: Array = np.concatenate(targets)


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
