"""What a run remembers of an evaluation once its samples are on disk."""

import math
from dataclasses import dataclass

import numpy as np

from simopt.problem import Array
from simopt.simulation.records import Evaluation

ROUNDING = 1e-12
"""Numbers that differ by less than this share of their size count as equal."""


@dataclass(frozen=True, eq=False, slots=True)
class Digest:
    """The moments and extremes of one evaluation's signed losses, and of its constraints.

    Attributes:
        count: The samples that succeeded. Without any, the other figures are NaN.
        value: The objective's statistic: the mean, or a quantile.
        squares, cubes: The sums of those powers of the deviations from the mean.
        spread: The median absolute deviation, which is zero if most samples are equal.
        events: The samples that differ from the median.
        reported: The variance of one sample of the loss and of each constraint, if the simulator gave its errors.
        constraints, constraint_squares: Each constraint's mean, and its sum of squared deviations.
    """

    design: Array
    seed: int
    fidelity: int
    count: int
    failures: int
    constraints: Array
    constraint_squares: Array
    value: float = math.nan
    squares: float = 0.0
    cubes: float = 0.0
    least: float = math.nan
    median: float = math.nan
    greatest: float = math.nan
    spread: float = 0.0
    events: int = 0
    reported: Array | None = None

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Digest":
        losses, rows = evaluation.losses, evaluation.constraints
        known = evaluation.design, evaluation.seed, evaluation.fidelity, len(losses), evaluation.failures
        nothing = np.zeros(rows.shape[1])
        if evaluation.failed:
            return cls(*known, nothing + math.nan, nothing)
        reported = None
        if evaluation.loss_errors is not None:
            reported = np.mean(np.c_[evaluation.loss_errors, evaluation.constraint_errors] ** 2, axis=0)
        if len(losses) == 1:
            value = evaluation.value
            return cls(*known, rows[0], nothing, value, 0.0, 0.0, value, value, value, reported=reported)
        median, offsets = float(np.median(losses)), rows - rows[0]
        deviations = (losses - median) - (losses - median).mean()
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(
                *known,
                rows[0] + offsets.mean(axis=0),
                offsets.var(axis=0) * len(rows),
                evaluation.value,
                float(deviations @ deviations),
                float(deviations**2 @ deviations),
                float(losses.min()),
                median,
                float(losses.max()),
                float(np.median(np.abs(losses - median))),
                int(np.count_nonzero(losses != median)),
                reported,
            )

    @property
    def failed(self) -> bool:
        return not self.count

    @property
    def tried(self) -> int:
        return self.count + self.failures

    @property
    def failure_rate(self) -> float:
        return self.failures / self.tried if self.count else 1.0

    @property
    def varies(self) -> bool:
        """Whether its samples differ, in the loss or in a constraint, or the simulator says that they would."""
        if self.count > 1 and (
            differ(self.least, self.greatest) or np.any(self.constraint_squares > (ROUNDING * self.constraints) ** 2)
        ):
            return True
        return self.reported is not None and bool(self.reported.any())


def differ(first: float, second: float) -> bool:
    return abs(first - second) > ROUNDING * max(abs(first), abs(second))
