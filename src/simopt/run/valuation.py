"""The values of one design and their intervals, from its own samples and what the run knows of the noise."""

import math

import numpy as np

from simopt.problem import Array
from simopt.run.evidence.intervals import Interval, interval, of_estimates
from simopt.run.history import History
from simopt.simulation.records import Evaluation


def value_interval(history: History, evaluation: Evaluation, confidence: float = 0.95) -> Interval:
    """Of the signed objective."""
    losses, level = evaluation.losses, history.problem.objective.level
    if evaluation.failed:
        return Interval(-math.inf, math.inf)
    if history.declared_deterministic:
        return Interval(evaluation.value, evaluation.value)
    if level is None and evaluation.loss_errors is not None and evaluation.loss_errors.any():
        return of_estimates(losses, evaluation.loss_errors, confidence)
    if history.noiseless and (len(losses) == 1 or level is not None):
        return Interval(evaluation.value, evaluation.value)
    return interval(losses, level, confidence, history.noise.tails(evaluation.design, float(np.median(losses))))


def column_interval(history: History, samples: Array, errors: Array | None = None) -> Interval:
    """Of the mean of an output or a constraint."""
    if errors is not None and errors.any():
        return of_estimates(samples, errors)
    return Interval(samples[0], samples[0]) if history.noiseless and len(samples) == 1 else interval(samples)


def output_intervals(
    history: History, evaluation: Evaluation, names: tuple[str, ...]
) -> dict[str, tuple[float, float, float]]:
    """Each output's mean with its 95% limits. The output that is the objective has the objective's."""
    objective, found = history.problem.objective, {}
    for index, name in enumerate(() if evaluation.failed else names[: evaluation.y.shape[1]]):
        column = evaluation.y[:, index]
        if objective.level is None and np.array_equal(objective.sign * column, evaluation.losses):
            limits = value_interval(history, evaluation)
            low, high = sorted((objective.sign * limits.low, objective.sign * limits.high))
        else:
            limits = column_interval(
                history, column, None if evaluation.errors is None else evaluation.errors[:, index]
            )
            low, high = limits.low, limits.high
        found[name] = float(np.clip(column.mean(), low, high)), float(low), float(high)
    return found
