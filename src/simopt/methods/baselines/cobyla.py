"""COBYLA, by SciPy."""

import threading
import warnings
import weakref
from collections.abc import Sequence
from queue import SimpleQueue

import numpy as np
from scipy.optimize import minimize

from simopt.methods.baselines.samples import SampleRule
from simopt.methods.descent import positive
from simopt.methods.population import scatter
from simopt.methods.scores import ran, works
from simopt.methods.search import Search, best_of
from simopt.problem import Allowance, Array, Problem, Space
from simopt.simulation.records import Evaluation, Request

FINAL_RADIUS = 1e-3
MARGIN = 1e-3
"""COBYLA ends on a constraint, on either side. It aims inside by this share of the constraint's scale."""


class Cobyla(Search):
    """Powell's linear models in a trust region that shrinks from ``radius`` to 0.001 search units.

    COBYLA assumes exact values, so all designs of a run share their random numbers. A run that ends is
    followed by another from its best design, on new ones. The recommendation is the best design of the run.
    The search has converged when a whole run changes neither that design nor its value, as without noise.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, *, samples: int | None = None, radius: float = 0.5
    ) -> None:
        super().__init__(problem, rng)
        self._samples = SampleRule(problem, samples)
        self._radius = positive(radius, "radius")
        self._run: _Run | None = None
        self._best: Evaluation | None = None
        self._misses = 0
        self._last_result: Evaluation | None = None
        self._converged = False

    def ask(self, left: Allowance) -> list[Request] | None:
        if self._converged:
            return None
        if self._run is not None:
            return [Request(self.space.snap(self._point), self._first.x, self._first.seed)]
        design = self.recommend()
        if self._misses:
            design = scatter(self.space, design, self._misses, 1, self.rng)[0]
        self._first: Request = self.requests([design], self._samples(left))[0]
        return [self._first]

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        (evaluation,) = evaluations
        if not ran(evaluation):
            return
        if self._run is None:
            if not works(evaluation):
                self._misses += 1
                return
            self._begin(evaluation)
        assert self._run is not None and self._best is not None
        if works(evaluation):
            self._best = best_of([self._best, evaluation]) or self._best
        point = self._run.answer(self._row(evaluation))
        if point is None:
            last, best = self._last_result, self._best
            self._converged = last is not None and last.value == best.value and np.array_equal(last.design, best.design)
            self._run, self._last_result = None, best
        else:
            self._point: Array = point

    def recommend(self) -> Array:
        return (self.start if self._best is None else self._best.design).copy()

    def _begin(self, first: Evaluation) -> None:
        if self._best is None:
            self._scale = np.abs(np.r_[first.value, first.constraints.mean(axis=0)])
            self._scale[self._scale == 0] = 1.0
        self._best, self._misses, self._point = first, 0, first.design
        self._seen: list[Array] = []
        self._run = _Run(first.design, self.space, self._radius)

    def _row(self, evaluation: Evaluation) -> Array:
        """The value, then the constraints, in units of the first design's. A failure is the worst so far."""
        if not works(evaluation):
            row = np.max(self._seen, axis=0)
            row[0] += np.ptp(self._seen, axis=0)[0] or 1.0
            return np.asarray(row)
        row = np.r_[evaluation.value, evaluation.constraints.mean(axis=0)] / self._scale
        row[1:] += MARGIN
        self._seen.append(row)
        return np.asarray(row)


class _Abandoned(Exception):
    """Unwinds SciPy's loop when nobody will answer it."""


class _Run:
    """SciPy's loop turned inside out, on a thread that works during ``answer`` and ends with this object."""

    def __init__(self, start: Array, space: Space, radius: float) -> None:
        self._points: SimpleQueue[Array | Exception | None] = SimpleQueue()
        self._rows: SimpleQueue[Array | None] = SimpleQueue()
        arguments = (start, space, radius, self._points, self._rows)
        self._thread = threading.Thread(target=_solve, args=arguments, name="simopt-cobyla", daemon=True)
        self._thread.start()
        weakref.finalize(self, self._rows.put, None)

    def answer(self, row: Array) -> Array | None:
        """Give the row of the last point, at first the start. Returns the next point, or None at the end."""
        with warnings.catch_warnings(action="ignore"):
            self._rows.put(row)
            point = self._points.get()
        if isinstance(point, Exception):
            raise point
        return point


def _solve(
    start: Array,
    space: Space,
    radius: float,
    points: "SimpleQueue[Array | Exception | None]",
    rows: "SimpleQueue[Array | None]",
) -> None:
    def receive() -> Array:
        if (row := rows.get()) is None:
            raise _Abandoned
        return row

    def row_at(point: Array) -> Array:
        if point.tobytes() not in known:
            points.put(point.copy())
            known[point.tobytes()] = receive()
        return known[point.tobytes()]

    def slack(point: Array) -> Array:
        # COBYLA may step outside its bounds: the caller clips, and these constraints lead it back.
        inside = np.r_[point - space.low, space.high - point]
        return np.r_[-row_at(point)[1:], inside[np.isfinite(inside)]]

    try:
        known = {start.tobytes(): receive()}
        minimize(
            lambda point: row_at(point)[0],
            start,
            method="COBYLA",
            constraints=[{"type": "ineq", "fun": slack}] if len(slack(start)) else [],
            options={"rhobeg": radius, "tol": min(FINAL_RADIUS, radius), "maxiter": 500 * len(start)},
        )
        points.put(None)
    except _Abandoned:
        pass
    except Exception as error:
        points.put(error)
