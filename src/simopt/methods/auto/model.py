"""The objective, the constraints and the chance of failure near the current design."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simopt.methods.auto.ellipsoid import Ellipsoid
from simopt.methods.auto.estimates import Estimates, estimate, softened
from simopt.methods.auto.formula import Formula
from simopt.methods.auto.inputs import InputPool
from simopt.methods.auto.process import Data, Process, spread_of
from simopt.problem import Array, Problem
from simopt.simulation.records import Evaluation


class Surface(Protocol):
    scale: float

    def predict(self, points: Array) -> tuple[Array, Array]: ...

    def covariance(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Limit:
    """``surface <= bound``. One sample of it has the standard deviation ``spread``; None asks for no margin."""

    surface: Surface
    bound: float
    spread: float | None


class KernelModel:
    """A ``Process`` for each quantity, in the region's coordinates at the time of the fit."""

    def __init__(self, problem: Problem, region: Ellipsoid, pool: InputPool | None) -> None:
        self.problem, self.region, self.pool = problem, region, pool
        self.objective: Process | None = None
        self.limits: list[Limit] = []
        self.evaluations: Sequence[Evaluation] = ()
        self.centre, self.axes = region.centre, region.axes
        self.signal = self.noise = self.foresight = 0.0
        """Of the last call: the spread of the model over it, the error of a design's value against the others,
        and the correlation of its values with what the model had predicted."""
        self.samples = 1
        self._logs: dict[int | None, Array] = {}
        self._scales: dict[int | None, float] = {}
        self._estimates: dict[tuple[int | None, tuple[int, ...]], Estimates] = {}
        self._calls: dict[int, list[Evaluation]] = defaultdict(list)
        self._known: set[Evaluation] = set()

    def to_points(self, designs: Array) -> Array:
        return np.linalg.solve(self.axes, (designs - self.centre).T).T

    def to_design(self, point: Array) -> Array:
        return self.centre + self.axes @ point

    def fit(self, evaluations: Sequence[Evaluation]) -> None:
        fresh = [e for e in evaluations if e not in self._known and not e.failed]
        self._known.update(evaluations)
        for evaluation in fresh:
            self._calls[evaluation.seed].append(evaluation)
        self.foresight = self._foresight(fresh)
        self.centre, self.axes, self.evaluations = self.region.centre, self.region.axes, evaluations
        working = [e for e in evaluations if not e.failed]
        self.objective, self.limits = None, []
        if not working:
            return
        self.objective, last = self._fit(working, None)
        self.limits = [self._limit(working, column) for column in range(len(self.problem.constraints))]
        if np.ptp([e.failure_rate for e in evaluations]) > 0.3:
            self.limits.append(self._failures(evaluations))
        latest = [e for e in working if e.seed == working[-1].seed]
        latest = latest if len(latest) > 2 else working
        self.samples = len(working[-1].losses)
        self.signal = float(self.objective.predict(self.to_points(np.array([e.design for e in latest])))[0].std())
        self.noise = float(np.sqrt(last.contrast / self.samples)) if self.samples > 1 else self.objective.noise()

    def _foresight(self, fresh: Sequence[Evaluation]) -> float:
        if self.objective is None or len(fresh) < 3:
            return 0.0
        predicted = self.objective.predict(self.to_points(np.array([e.design for e in fresh])))[0]
        values = softened(np.array([e.value for e in fresh]))[0]
        return float(np.corrcoef(predicted, values)[0, 1]) if predicted.std() > 0 and values.std() > 0 else 0.0

    def _fit(self, working: Sequence[Evaluation], column: int | None) -> tuple[Process, Estimates]:
        count, rows = len(working), defaultdict(list)
        values: Array = np.empty(count)
        errors, together = np.zeros((count, count)), np.zeros((count, count))
        for row, evaluation in enumerate(working):
            rows[evaluation.seed].append(row)
        for seed, members in rows.items():
            call = self._calls[seed]
            key = column, (seed, len(call))
            if key not in self._estimates:
                level = self.problem.objective.level if column is None else None
                self._estimates[key] = estimate(call, column, level, self.pool)
            found, places = self._estimates[key], [call.index(working[row]) for row in members]
            values[members] = found.values[places]
            errors[np.ix_(members, members)] = found.errors[np.ix_(places, places)]
            together[np.ix_(members, members)] = len(call[0].losses) < 4
        points = self.to_points(np.array([e.design for e in working]))
        if column is None:
            values, slopes = softened(values)
            errors = np.nan_to_num(errors) * slopes * slopes[:, None]
        scale = spread_of(values[members] if len(members) > 2 else values, values)
        start = self._logs.get(column)
        if start is not None:  # errors keep their size when the scale changes; the function's parts follow it
            start = start + np.array([0, 0, 0, 0, 1, 0, 1, 0]) * np.clip(
                2 * np.log(self._scales[column] / scale), -4, 4
            )
        process = Process(Data(points, values, errors, together), scale, start, 6 if start is None else 2)
        self._logs[column], self._scales[column] = process.logs, scale
        return process, found

    def _limit(self, working: Sequence[Evaluation], column: int) -> Limit:
        formula = Formula(self.problem, column, working, self.centre, self.axes)
        if formula.holds:
            return Limit(formula, -1e-7 * formula.scale, 0.0)
        process, last = self._fit(working, column)
        single = len(working[-1].losses) == 1
        return Limit(process, 0.0, process.noise(whole=True) if single else float(np.sqrt(last.variance)))

    def _failures(self, evaluations: Sequence[Evaluation]) -> Limit:
        """Designs may fail a little more than the most reliable ones nearby: failure by chance bars nothing."""
        points, rates = (
            self.to_points(np.array([e.design for e in evaluations])),
            [e.failure_rate for e in evaluations],
        )
        nothing = np.zeros((len(points), len(points)))
        process = Process(Data(points, np.array(rates), nothing + 0.01 * np.eye(len(points)), nothing), 0.5, steps=5)
        return Limit(process, max(0.0, float(process.predict(points)[0].min())) + 0.3, None)

    def diagnostics(self) -> dict[str, float]:
        return {
            "foresight": self.foresight,
            "signal": self.signal,
            "noise": self.noise,
            "width": self.region.width,
        }
