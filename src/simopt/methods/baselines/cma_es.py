"""CMA-ES, by pycma."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from simopt.errors import require
from simopt.methods.descent import positive
from simopt.methods.population import PopulationSearch
from simopt.methods.scores import failures_last, measured, works
from simopt.methods.search import best_of
from simopt.problem import Allowance, Array, Problem
from simopt.problem.arrays import as_count
from simopt.simulation.records import Evaluation, Request

MIN_POPULATION = 4
FEW_GENERATIONS = 10
RESTART_RADIUS = 2.0
OPTIONS = {
    "verbose": -9,
    "verb_log": 0,
    "verb_disp": 0,
    "signals_filename": "",
    "seed": np.nan,
    # Values have the user's units and a new offset in each generation, so only lengths may end a run.
    "tolfun": 0,
    "tolfunhist": 0,
    "tolstagnation": 0,
    "tolx": 1e-5,
    "maxiter": np.inf,
}


class CmaEs(PopulationSearch):
    """Active CMA-ES (Hansen, 2016) from a Gaussian ``sigma`` search units wide. It recommends its mean.

    A generation has ``designs`` designs, by default pycma's 4 + 3 ln d, with ``samples`` samples each on the
    same random numbers. Bounds use pycma's transformation and constraints its augmented Lagrangian. A run
    that stops is followed by one with twice the population from a random mean. The best earlier result joins
    its generations and stays the recommendation for as long as it is ahead.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        *,
        designs: int | None = None,
        samples: int | None = None,
        sigma: float = 0.5,
    ) -> None:
        super().__init__(problem, rng, samples)
        self._cma = require("cma", "cma")
        self._sigma = positive(sigma, "sigma")
        usual = 4 + int(3 * np.log(max(2, self.space.dimension)))
        self._designs = usual if designs is None else as_count(designs, "The option designs", MIN_POPULATION)
        self._strategy: Any = None
        self._spread: Array | None = None
        self._earlier: Array | None = None
        self._earlier_leads = False

    @property
    def extra(self) -> int:
        return super().extra + (self._earlier is not None)

    def propose(self, left: Allowance) -> list[Request]:
        with warnings.catch_warnings(action="ignore"):
            if self._strategy is None:
                self._begin(self.room(left))
            self._points = self._strategy.ask()
        designs = [point[: self.space.dimension] for point in self._points]
        return self.requests(designs + ([] if self._earlier is None else [self._earlier]), self.samples(left))

    def update(self, evaluations: Sequence[Evaluation], centre: Evaluation | None) -> None:
        generation = evaluations[: len(self._points)]
        if self._earlier is not None:
            self._earlier_leads = _leads(evaluations[-1], [*generation, *filter(None, [centre])])
        if not any(map(works, generation)):
            self._restart()
            return
        with warnings.catch_warnings(action="ignore"):
            self._strategy.tell(self._points, self._scores(generation, centre).tolist())
            self.move(self._strategy.result.xfavorite[: self.space.dimension])
            if self._strategy.stop():
                self._restart()

    def relocate(self, design: Array) -> None:
        super().relocate(design)
        self._strategy = None

    def resume(self, spread: Array, calls: int) -> None:
        self._spread = spread

    def recommend(self) -> Array:
        return self._earlier.copy() if self._earlier is not None and self._earlier_leads else super().recommend()

    def diagnostics(self) -> dict[str, float]:
        return {} if self._strategy is None else {"sigma": float(np.mean(self._strategy.stds))}

    def _begin(self, room: int) -> None:
        size, generations = self._designs, max(1, -(-room // (self._designs + self.extra)))
        if generations < FEW_GENERATIONS:  # smaller ones, which use the allowance up
            size = max(MIN_POPULATION, room // generations - self.extra)
        # pycma needs two dimensions: a lone parameter gets a partner that does nothing.
        mean, low, high = (
            np.resize(part, max(2, len(part))) for part in (self.centre, self.space.low, self.space.high)
        )
        rng = np.random.default_rng(self.rng.integers(2**63))
        options = OPTIONS | {
            "popsize": size,
            "randn": lambda *shape: rng.standard_normal(shape),
            # From 300 dimensions the default is a rule that draws from NumPy's global state.
            "AdaptSigma": self._cma.sigma_adaptation.CMAAdaptSigmaCSA,
        }
        if np.isfinite([low, high]).any():
            options["bounds"] = [low.tolist(), high.tolist()]
        if self._spread is not None:
            options["CMA_stds"], self._spread = np.resize(self._spread, len(mean)) / self._sigma, None
        self._strategy = self._cma.CMAEvolutionStrategy(mean, self._sigma, options)
        self._lagrangian = _silent_lagrangian(self._cma, len(mean))

    def _restart(self) -> None:
        self._earlier, self._earlier_leads = self.recommend(), True
        self._designs *= 2
        box = self.space.clip(self.start - RESTART_RADIUS), self.space.clip(self.start + RESTART_RADIUS)
        self.relocate(self.rng.uniform(*box))

    def _scores(self, generation: Sequence[Evaluation], centre: Evaluation | None) -> Array:
        values, constraints = measured(generation)
        if self.problem.constraints:
            self._lagrangian.set_coefficients(values, constraints)
            scores = values + [sum(self._lagrangian(row)) for row in constraints]
            if centre and works(centre):
                self._lagrangian.update(centre.value, centre.constraints.mean(axis=0))
            values = scores
        return failures_last(values, generation)


def _leads(earlier: Evaluation, others: Sequence[Evaluation]) -> bool:
    """Whether ``earlier`` is at least as good as half of ``others``, among which the new mean lies."""
    return 2 * sum(best_of([earlier, other]) is earlier for other in others) >= len(others)


def _silent_lagrangian(cma: Any, dimension: int) -> Any:
    class Silent(cma.constraints_handler.AugmentedLagrangian):
        def _init_(self) -> None:
            """Make no loggers: they create a folder as they are built."""
            self.logging = 0

    return Silent(dimension)
