"""What the methods that move a centre by simulating designs around it have in common."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from simopt.methods.scores import ran, works
from simopt.methods.search import Search, best_of
from simopt.problem import Allowance, Array, Problem, Space
from simopt.problem.arrays import as_count
from simopt.simulation.records import Evaluation, Request

SCATTERED = 4
RECENT_CALLS = 3
"""The calls from which a rebuilt search takes the width of its population."""
THINNEST = 0.01
"""As a share of the widest: a coordinate that sat on a bound shows no spread, but must be able to move."""


def scatter(space: Space, around: Array, misses: int, count: int, rng: np.random.Generator) -> Array:
    """``count`` uniform designs in a box that widens with each of the ``misses`` to find one that works."""
    radius = 1.5 ** (misses % 12)
    return rng.uniform(space.clip(around - radius), space.clip(around + radius), (count, space.dimension))


class PopulationSearch(Search):
    """A search whose every call is a population around ``centre``, on the same random numbers.

    It recommends the centre. With constraints, or once a design has failed, the centre cannot be taken on
    trust and joins each call. The recommendation is then the last centre if that worked and was feasible, and
    otherwise the best such design of the latest call that had one.

    After a call in which nothing works, the centre returns to the recommendation. If nothing has ever worked,
    designs are scattered ever more widely until one does.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator, samples: int | None) -> None:
        super().__init__(problem, rng)
        self._samples = None if samples is None else as_count(samples, "The option samples")
        self._centre: Array | None = None
        self._wary = bool(problem.constraints)
        self._proven: Evaluation | None = None
        self._misses = 0

    @abstractmethod
    def propose(self, left: Allowance) -> list[Request] | None:
        """The population, within ``left`` if it can be, or None after convergence."""

    @abstractmethod
    def update(self, evaluations: Sequence[Evaluation], centre: Evaluation | None) -> None:
        """Move the centre, given the population, in which a real design works, and the centre if it ran."""

    @property
    def centre(self) -> Array:
        return self.start if self._centre is None else self._centre

    def move(self, design: Array) -> None:
        self._centre = self.space.clip(design)

    def relocate(self, design: Array) -> None:
        """Leave a region in which everything fails for ``design``, which worked."""
        self.move(design)

    def samples(self, left: Allowance) -> int:
        """Samples per design."""
        return self._samples or left.per_design

    def room(self, left: Allowance) -> int:
        """How many more designs ``left`` pays for."""
        return min(left.designs, left.samples // self.samples(left))

    @property
    def extra(self) -> int:
        """The designs in a call beside the population."""
        return int(self._wary)

    def ask(self, left: Allowance) -> list[Request] | None:
        if self._lost:
            count = max(1, min(SCATTERED, self.room(left)))
            designs = scatter(self.space, self.start, self._misses, count, self.rng)
            return self.requests(designs, self.samples(left))
        requests = self.propose(left)
        if requests and self._wary:
            requests.append(Request(self.space.snap(self.centre), requests[0].x, requests[0].seed))
        return requests

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        if not all(map(ran, evaluations)):
            return
        lost = self._lost
        centre = evaluations[-1] if self._wary and not lost else None
        population = evaluations[:-1] if centre else evaluations
        real = [e for e in evaluations if not e.fidelity]
        self._wary = self._wary or not all(map(works, real))
        self._prove(real, centre)
        if not lost and any(works(e) for e in population if not e.fidelity):
            self.update(population, centre)
        elif self._proven:
            self.relocate(self._proven.design)
        else:
            self._misses += 1

    def rebuild(self, calls: Sequence[Sequence[Evaluation]], recommended: Array) -> None:
        variances = []
        for call in calls[-RECENT_CALLS:]:
            real = [e for e in call if not e.fidelity and ran(e)]
            self._wary = self._wary or not all(map(works, real))
            self._prove(real, None)
            if len({e.design.tobytes() for e in real}) > 2:
                variances.append(np.var([e.design for e in real], axis=0, ddof=1))
        self.move(recommended)
        if variances:
            spread = np.sqrt(np.mean(variances, axis=0))
            self.resume(np.maximum(spread, THINNEST * spread.max()), len(calls))

    def resume(self, spread: Array, calls: int) -> None:
        """Go on after ``calls`` calls, whose last populations had this standard deviation along each coordinate."""

    def recommend(self) -> Array:
        return (self._proven.design if self._wary and self._proven else self.centre).copy()

    @property
    def _lost(self) -> bool:
        return self._misses > 0 and self._proven is None

    def _prove(self, evaluations: Sequence[Evaluation], centre: Evaluation | None) -> None:
        best = centre if centre and works(centre) and not centre.violation else None
        best = best or best_of(filter(works, evaluations))
        if best and (self._proven is None or best.violation <= self._proven.violation):
            self._proven = best
