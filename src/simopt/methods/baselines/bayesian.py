"""Bayesian optimisation, by BoTorch."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from scipy.stats import qmc

from simopt.errors import require
from simopt.methods.baselines.samples import SampleRule
from simopt.methods.population import scatter
from simopt.methods.scores import failures_last, measured, ran, works
from simopt.methods.search import Search
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request

OPEN_SIDE = 3.0
MAX_FIRST_DESIGNS = 20
MAX_POINTS = 400
REFIT_GROWTH = 1.2
CANDIDATES = 128
SHARED_FROM = 30


class ConstrainedBo(Search):
    """Gardner et al. (2014): expected improvement times the probability of meeting every constraint.

    Without constraints this is the standard Gaussian-process optimiser with log expected improvement. After a
    Latin hypercube it asks for one design at a time, in the bounds, with an open side 3 search units from the
    start. The incumbent and the recommendation are the simulated design with the best posterior mean among
    the feasible ones. The processes see at most 400 designs: the best half and the latest.
    """

    cylindrical = False

    def __init__(self, problem: Problem, rng: np.random.Generator, *, samples: int | None = None) -> None:
        super().__init__(problem, rng)
        self._samples = SampleRule(problem, samples)
        require("botorch", "bo")
        from simopt.methods.baselines.gaussian_process import Processes

        self._processes = Processes(self.cylindrical)
        self._data: list[Evaluation] = []
        self._shared: Request | None = None
        self._best: Array | None = None
        self._incumbent: float | None = None
        self._told = self._fitted_at = self._misses = 0

    def ask(self, left: Allowance) -> list[Request]:
        samples = self._samples(left)
        if self._best is None:
            designs = self._first_designs(min(left.designs, left.samples // samples))
        else:
            with self._contained():
                point = self._processes.most_promising(self._candidates(), self._incumbent)
            designs = (self._low + point * self._width)[None]
        if self._shared is not None and len(self._shared.x) <= left.samples:
            return [Request(self.space.snap(design), self._shared.x, self._shared.seed) for design in designs]
        # One sample set for the whole run makes the value smooth, but a small one would be overfitted.
        self._asked = self.requests(designs, samples, common=samples >= SHARED_FROM)
        return self._asked

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        self._data += filter(ran, evaluations)
        self._told += len(evaluations)
        if not any(map(works, self._data)):
            self._misses += 1
            return
        if self._best is None:
            self._frame(np.array([e.design for e in self._data]))
            self._shared = self._asked[0] if len(self._asked[0].x) >= SHARED_FROM else None
        self._forget()
        designs, columns = np.array([e.design for e in self._data]), self._columns()
        refit = self._told >= REFIT_GROWTH * self._fitted_at
        self._fitted_at = self._told if refit else self._fitted_at
        with self._contained():
            means = self._processes.condition((designs - self._low) / self._width, columns, refit)
        violations = np.array([e.violation if works(e) else np.inf for e in self._data])
        best = np.lexsort((means[:, 0], violations))[0]
        self._best, self._incumbent = designs[best], None if violations[best] else float(means[best, 0])

    def recommend(self) -> Array:
        return (self.start if self._best is None else self._best).copy()

    def _frame(self, designs: Array) -> None:
        """Set the box to search, which holds ``designs``."""
        low = np.where(np.isfinite(self.space.low), self.space.low, self.start - OPEN_SIDE)
        high = np.where(np.isfinite(self.space.high), self.space.high, self.start + OPEN_SIDE)
        self._low = np.minimum(low, designs.min(axis=0))
        self._width = np.maximum(high, designs.max(axis=0)) - self._low

    def _first_designs(self, room: int) -> Array:
        count = max(min(2, max(1, room)), min(2 * self.space.dimension + 2, MAX_FIRST_DESIGNS, room // 4))
        if self._misses:
            return scatter(self.space, self.start, self._misses + 2, count, self.rng)
        self._frame(self.start[None])
        cube = qmc.LatinHypercube(self.space.dimension, rng=int(self.rng.integers(2**63))).random(count - 1)
        return np.vstack([self.start, self._low + cube * self._width])

    def _candidates(self) -> Array:
        """Points of the unit cube: half anywhere, and half at all distances from the best design."""
        shape = (CANDIDATES, self.space.dimension)
        steps = self.rng.standard_normal(shape) * 10 ** self.rng.uniform(-2.5, -0.5, (CANDIDATES, 1))
        near = (self.recommend() - self._low) / self._width + steps
        return np.vstack([self.rng.random(shape), np.clip(near, 0, 1)])

    def _columns(self) -> Array:
        """The warped values and the constraints, in units of their own. A failure is the worst of each."""
        values, constraints = measured(self._data)
        excess = values - values.min()
        warped = np.log1p(excess / (np.quantile(excess, 0.25) or excess.max() or 1.0))
        scaled = [column / (np.abs(column).max() or 1.0) for column in constraints.T]
        return np.column_stack([failures_last(column, self._data) for column in (warped, *scaled)])

    def _forget(self) -> None:
        while len(self._data) > MAX_POINTS:
            values = [(not works(e), e.violation, e.value if works(e) else 0.0) for e in self._data]
            worse = sorted(range(len(values)), key=values.__getitem__)[MAX_POINTS // 2 :]
            del self._data[min(worse)]

    @contextmanager
    def _contained(self) -> Iterator[None]:
        """Keep the libraries quiet, and leave torch's random state as it was."""
        import torch

        quiet = warnings.catch_warnings(action="ignore", record=True)  # BoTorch overrides the filter for some
        with quiet, torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(int(self.rng.integers(2**63)))
            yield


class Bock(ConstrainedBo):
    """Oh et al. (2018): the same search with the cylindrical kernel, which avoids the box's faces.

    The kernel is a Matérn kernel of the warped distances from the box's middle, times a cubic in the cosine
    between the directions. Its few hyperparameters are fitted, where the paper samples them.
    """

    cylindrical = True
