"""The objective, the constraints and the chance of failure, over the whole box or about one design."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from simopt.methods.auto.box.kernel import NEAR, WHOLE
from simopt.methods.auto.box.observations import NO_ROOM, Indices, Table
from simopt.methods.auto.box.process import Data, Process
from simopt.problem import Array

FAILURES = -1
"""Stands for the failure rate among the columns of a table."""
MORE_FAILURES = 0.35
"""How much more often than the most reliable design another may fail. Failure by chance alone rules nothing out."""
SURE = 2.0
"""The standard deviations by which a noisy constraint must hold for a design to count as feasible."""


@dataclass(frozen=True)
class Frame:
    """The map from designs to the points of a fit. It leaves categories, which lie 1 apart, as they are."""

    centre: Array
    scale: Array
    categorical: NDArray[np.bool_]

    def points(self, designs: Array) -> Array:
        return np.where(self.categorical, designs, (designs - self.centre) / self.scale)


@dataclass(frozen=True)
class Limit:
    """Scores of ``process`` must not exceed ``bound``. The final check of that has the variance ``check``."""

    process: Process
    bound: float
    check: float

    def excess(self, points: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of what the final check would find beyond the bound."""
        mean, deviation = self.process.predict(points)
        return mean - self.bound, np.sqrt(deviation**2 + self.check)


class Model:
    """A ``Process`` for each quantity in ``table``, of which at least one row has worked.

    Args:
        ids: A name for each row that outlasts the fit.
        varies: Which of the table's columns are noisy.
        check_samples: About how many samples will judge the constraints in the end.
        logs: By column, the hyperparameters of an earlier fit.
        whole: The model of the whole box, if this is a local one.
    """

    def __init__(
        self,
        table: Table,
        ids: Indices,
        frame: Frame,
        varies: NDArray[np.bool_],
        check_samples: float,
        logs: Mapping[int, Array],
        whole: "Model | None" = None,
    ) -> None:
        self.frame, self.varies, self.logs, self._whole = frame, varies, dict(logs), whole
        self._units: dict[int, float] = {} if whole is None else dict(whole._units)
        self.table, self.ids, self.failed = table[table.working], ids[table.working], table.designs[~table.working]
        self.points = frame.points(self.table.designs)
        self.objective = self._fit(0, self.table.values[:, 0])
        self.limits: list[Limit] = []
        self.violations: Array = np.zeros(len(self.table))
        """Of each row, in scores: 0 if it is feasible."""
        for column in range(1, table.values.shape[1]):
            self._add_constraint(column, check_samples)
        if np.ptp(table.failure_rates) > MORE_FAILURES:
            self._add_failures(table)
        self.ranking: Indices = np.lexsort([self.merits, self.violations])
        """The rows, best first."""

    @property
    def merits(self) -> Array:
        """What rows are compared by: their values, or the posterior mean if those are noisy."""
        return self.objective.fitted if self.varies[0] else self.table.values[:, 0]

    def believing(self, designs: Array) -> Self:
        """The model that expects to learn nothing more at ``designs``, or where the simulator has failed."""
        if not len(designs) + len(self.failed):
            return self
        other, points = copy(self), self.frame.points(np.vstack([designs, self.failed]))
        other.objective = self.objective.believing(points)
        other.limits = [replace(limit, process=limit.process.believing(points)) for limit in self.limits]
        return other

    def _fit(self, column: int, values: Array, threshold: float | None = None) -> Process:
        table, errors = self.table, self.table.covariance(column)
        unmeasured = self.varies[column] * ((table.samples == 1) & (np.diag(errors) == 0)) / table.runs
        unit = self._units.setdefault(column, float(np.median(values) - values.min() or np.ptp(values) or 1.0))
        data = Data(self.points, values, errors, unmeasured, table.together, self.frame.categorical, unit, threshold)
        return self._process(column, data)

    def _process(self, column: int, data: Data) -> Process:
        prior = WHOLE if self._whole is None else NEAR
        if self._whole is not None and column in self._whole.logs:
            prior = prior.with_noise_of(self._whole.logs[column])
        process = Process(data, prior, self.logs.get(column))
        self.logs[column] = process.logs
        return process

    def _add_constraint(self, column: int, check_samples: float) -> None:
        values = self.table.values[:, column]
        if values.max() <= 0 and (values.min() == 0 or not np.ptp(values)):
            return
        if opposed := self.table.opposed(column):
            values = values - NO_ROOM * np.ptp(values)  # which gives the search some volume
        if censored := not opposed and self.table.censored(column):
            values = np.where(values > 0, values, -values[values > 0].min())
        process, noisy = self._fit(column, values, threshold=0.0), self.varies[column] and not censored
        check = noisy * process.noise * float(np.median(self.table.samples)) / check_samples
        self.limits.append(limit := Limit(process, process.score_of(0.0), check))
        if noisy:
            excess, deviation = limit.excess(self.points)
            self.violations += np.maximum(excess + SURE * deviation, 0)
        else:
            self.violations += np.maximum(values, 0) / (np.ptp(values) or 1.0)

    def _add_failures(self, table: Table) -> None:
        rates, none = table.failure_rates, np.zeros((len(table), len(table)))
        bound = rates.min() + MORE_FAILURES
        data = Data(self.frame.points(table.designs), rates, none, none[0], none > 0, self.frame.categorical, 1.0)
        process = self._process(FAILURES, data)
        self.limits.append(Limit(process, process.score_of(bound), 0.0))
        self.violations += np.maximum(self.table.failure_rates - bound, 0)
