"""A calibration as a series of descents: a first one, others from elsewhere, and the best one taken to its end."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from simopt.methods.auto.calibration.archive import Archive, Point, key
from simopt.methods.auto.calibration.descent import LEAST_RADIUS, RADIUS, Descent
from simopt.methods.auto.calibration.region import Region
from simopt.methods.auto.calibration.sampler import Sampler
from simopt.methods.search import Search
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request

MOST_PARAMETERS = 100
"""Beyond this, a design for each parameter before the first step is too high a price."""
SETTLED = 0.02
"""The best descent is set aside for a restart when it has gained, and can gain, less than this share of its misfit."""
BEHIND = 0.1
"""Any other is given up when that is less than this share of its distance behind the best."""
CONVERGED = 1e-8
"""With no restart to make, the search ends when it is less than this share of the loss."""
MATCHED = 1e-3
"""With less than this share of the start's misfit left, no other valley could be much better."""
EXACT = 1e-20
"""With less than this share left, the series is matched to rounding."""
FRUITLESS = 8
"""Restarts in a row that find nothing better, after which there are no more."""
RESTART_COST = 3
"""A restart needs this many times the designs of a linear model."""
FINISH_SHARE, NOISY_FINISH_SHARE = 0.15, 0.5
"""The share of the budget that is kept for the best valley."""
LAST_DESIGNS = 2
"""Without noise, these are all steps."""
SAME_VALLEY = 0.3
"""A descent that comes this near to where a better one ended is given up."""
SPREAD_AMONG = 10
"""Each design that looks elsewhere is the farthest of this many random ones (Mitchell's best candidate)."""
BATCH_EVERY, LARGEST_BATCH = 40, 8
"""A call gains a design for each so many already simulated, since one more then changes the model little."""


def suits(problem: Problem) -> bool:
    """Whether the problem is a calibration of the mean loss, with no categories and no constraints on outputs."""
    objective, space = problem.objective, problem.space
    if objective.observed is None or objective.quantile is not None or problem.constraints:
        return False
    return not space.categorical.any() and space.dimension <= MOST_PARAMETERS


class CalibrationSearch(Search):
    """Derivative-free Gauss-Newton in a trust region, on Gaussian processes of the residuals, with restarts.

    It follows DFO-LS (Cartis et al. 2019) and POUNDERS (Wild 2017), with regression where they interpolate. Common
    random numbers sharpen the slopes and new ones the level, so each design gets whichever tells more.
    """

    asynchronous = True

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        super().__init__(problem, rng)
        self._archive = Archive(problem.objective)
        self._descents: list[Descent] = []
        self._current: Descent | None = None
        """None while it looks for a place to restart from."""
        self._owners: dict[bytes, Descent] = {}
        """The descent for which each design was asked."""
        self._queue: list[Array] = []
        self._scouts: list[Array] = []
        """Designs across the whole space from which no descent has started."""
        self._sampler, self._fruitless = Sampler(problem, self._archive, rng), 0
        self._opening = np.inf
        """The loss of the first design that worked."""

    def learn(self, evaluations: Sequence[Evaluation]) -> None:
        super().learn(evaluations)
        self._archive.add(evaluations)

    def overhear(self, evaluations: Sequence[Evaluation]) -> None:
        was_noisy = self._archive.noisy
        self._archive.add(evaluations)
        if self._archive.noisy and not was_noisy:  # regions may have shrunk while the noise was taken for signal
            for descent in self._descents:
                descent.radius = max(descent.radius, RADIUS)
                descent.update()

    def rebuild(self, calls: Sequence[Sequence[Evaluation]], recommended: Array) -> None:
        evaluations, dimension = [evaluation for call in calls for evaluation in call], self.space.dimension
        self._archive.add(evaluations)
        self.start = self.space.snap(recommended)
        self._sampler.count(evaluations)
        distances = self._archive.nearest(self.start)[1]
        if len(distances) > dimension:
            scale = np.median(distances) if self._archive.noisy else distances[dimension]
            self._begin(self.start, max(float(scale), LEAST_RADIUS))

    def ask(self, left: Allowance) -> list[Request] | None:
        if not self._descents:
            self._open(left)
        count = min(1 + self._sampler.asked // BATCH_EVERY, LARGEST_BATCH) if self._archive.noisy else 1
        return self.ask_ahead(left, [], len(self._queue) or count)

    def ask_ahead(self, left: Allowance, pending: Sequence[Request], count: int) -> list[Request] | None:
        if not self._descents:
            self._open(left)
        requests: list[Request] = []
        while len(requests) < count and (found := self._propose([*pending, *requests], left)):
            requests.append(self._sampler.request(*found, left))
            left = Allowance(left.samples - len(requests[-1].x), left.designs - 1)
            if self._current:
                self._owners[key(found[0])] = self._current
            if min(left.samples, left.designs) < 1:
                break
        return requests if requests or pending else None

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        self.overhear(evaluations)
        told: dict[Descent, list[Point]] = {}
        for evaluation in evaluations:
            owner, point = self._owners.get(key(evaluation.design)), self._archive.at(evaluation.design)
            if owner and point:
                told.setdefault(owner, []).append(point)
        for descent, points in told.items():
            descent.update(points)

    def recommend(self) -> Array:
        if self._archive.noisy:
            return (self._best.answer if self._descents else self.start).copy()
        if self._descents and self._best.hurried and (guess := self._best.guess) is not None:
            return guess.copy()  # the run simulates it, and keeps the better of it and the best before
        ranked = sorted((point for point in self._archive.points if point.works), key=lambda point: point.loss)
        return next((point.design for point in ranked if self.space.contains(point.design)), self.start).copy()

    def diagnostics(self) -> dict[str, float]:
        radius = {} if self._current is None else {"radius": self._current.radius}
        return radius | {"restarts": max(len(self._descents) - 1, 0)}

    @property
    def _best(self) -> Descent:
        return min(self._descents, key=lambda descent: descent.value)

    def _begin(self, centre: Array, radius: float = RADIUS) -> None:
        self._current = Descent(self.space, self._archive, centre, radius)
        self._descents.append(self._current)
        self._current.update()

    def _open(self, left: Allowance) -> None:
        """The first designs are a step along each axis, unless enough is known nearby, or the budget is too small."""
        self._begin(self.start)
        designs = [self.start]
        if np.sum(self._archive.nearest(self.start)[1] <= 2 * RADIUS) <= 2 * self.space.dimension:
            steps = self.rng.permutation(Region(self.space, self.start, RADIUS).along_axes())
            designs += list(steps[: max(1, self._sampler.room(left) // 2)])
        self._queue = list({key(design): design for design in designs if not self._archive.at(design)}.values())

    def _propose(self, pending: list[Request], left: Allowance) -> tuple[Array, bool] | None:
        """A design, and whether it should reuse the last seed. None, with none pending, is convergence."""
        busy, samples = [request.design for request in pending], self._sampler.samples(left)
        while self._queue or self._advance(self._sampler.room(left), busy):
            current = self._current
            if self._queue:
                return self._queue.pop(0), True
            if current is None or (current.model is None and not pending):
                self._current = None
                return next(((design, True) for design in self._scout(1, busy)), None)
            if found := current.propose(pending, self._sampler.seed(samples), samples, self.rng):
                return found
            if pending or current.radius <= LEAST_RADIUS:
                break
            current.radius = LEAST_RADIUS  # it has nothing left to try
        return None

    def _scout(self, count: int, pending: list[Array]) -> list[Array]:
        """New designs across the whole space, away from all others."""
        known = np.reshape([*(point.design for point in self._archive.points), *pending], (-1, self.space.dimension))
        chosen: list[Array] = []
        for candidates in np.split(self.space.sample(count * SPREAD_AMONG, self.rng), count):
            distances = cdist(candidates, np.vstack([known, *chosen])).min(axis=1, initial=np.inf)
            if distances.max() > 0:
                chosen.append(candidates[distances.argmax()])
        self._scouts += chosen
        return chosen

    def _advance(self, room: int, pending: list[Array]) -> bool:
        """Move on to another descent if it is time to. False when the search has converged."""
        current, best, noisy = self._current, self._best, self._archive.noisy
        best.hurried = room <= LAST_DESIGNS
        if np.isinf(self._opening):
            self._opening = next((point.loss for point in self._archive.points if point.works), np.inf)
        if best.value <= EXACT * self._opening < np.inf:
            return False
        if current is None:
            self._restart(waiting=bool(pending))
            return True
        spare = room - (NOISY_FINISH_SHARE if noisy else FINISH_SHARE) * (room + self._sampler.asked)
        may_restart = (
            spare >= RESTART_COST * (self.space.dimension + 1)
            and self._fruitless < FRUITLESS
            and best.misfit > MATCHED * self._opening
        )
        if current is best:
            ended = may_restart and current.stalled(SETTLED * current.misfit)
        else:
            ended = current.model is not None and (spare <= 0 or self._hopeless(current))
        if ended and may_restart:
            earlier = min((descent.value for descent in self._descents[:-1]), default=np.inf)
            self._fruitless = 0 if self._descents[-1].value < earlier - SETTLED * best.misfit else self._fruitless + 1
            self._queue = self._scout(self.space.dimension + 1, pending)
            if self._queue:
                self._current = None
                return True
        if ended:
            self._current = current = best
            best.update()
        return noisy or current is not best or may_restart or not best.stalled(CONVERGED * best.value)

    def _hopeless(self, descent: Descent) -> bool:
        """Whether it has entered a better descent's valley, or has stalled well short of the best."""
        better = [other.centre for other in self._descents if other is not descent and other.value <= descent.value]
        near = np.abs(np.array(better) - descent.centre).max(axis=1).min() < SAME_VALLEY
        return near or descent.stalled(BEHIND * (descent.value - self._best.value))

    def _restart(self, waiting: bool) -> None:
        """From the best of the scouts, once most of them are in."""
        scouts = [point for design in self._scouts if (point := self._archive.at(design)) and point.works]
        if len(scouts) > (len(self._scouts) // 2 if waiting else 0):
            start = min(scouts, key=lambda point: point.loss).design
            self._scouts = [design for design in self._scouts if key(design) != key(start)]
            self._begin(start)
