"""The whole-box search of ``auto``."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from simopt.methods.auto.box.domain import Domain
from simopt.methods.auto.box.observations import BLOCK, Observations, key_of
from simopt.methods.auto.box.proposals import Proposer, predicted_best
from simopt.methods.auto.box.survey import Memory, Survey
from simopt.methods.auto.box.valleys import leaders
from simopt.methods.auto.inputs import InputPool
from simopt.methods.search import Search
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request

OPENING, FINISH = 0.15, 0.3
"""The shares of the designs for the Latin hypercube, and for the best valley at the end."""
LARGEST_OPENING = 30
COARSE, RACE = 1e-2, 1e-2
"""A descent pauses when a step promises less than these shares of the best design's lead over a usual one and over
the valley's."""
FINE = 1e-4
"""The finish is over when a step promises less than this share of the gain on the start."""
MARGIN = 0.2
"""The improvement, in standard deviations of the scores, that exploring looks for. It keeps out of known valleys."""
MOST_CALLS = 150
"""A larger budget gets several designs a call."""
MOST_DESIGNS = 400
"""A larger budget gets more samples a design, since a fit cannot hold more designs."""
MOST_PENDING = 64
PATIENCE = 100
"""Without noise, the search has converged after this many designs, and 10 more a parameter, that gained nothing."""


class BoxSearch(Search):
    """Bayesian optimisation that races the valleys of the box, one design at a time.

    1. A Latin hypercube opens the search.
    2. Each promising valley of a Gaussian process over the whole box is descended by expected improvement on the
       valley's own best design, in a trust region, for as long as that promises enough to matter.
    3. When no valley does, a step looks for another, by expected improvement over the whole box.
    4. The last designs go to the best valley, with a Gaussian process of its neighbourhood alone.

    Expected improvement by itself returns to the best valley and seldom follows up a second; trust regions that
    compete for the budget are the remedy of TuRBO (Eriksson et al. 2019) and TREGO (Diouane et al. 2023).

    ``hints`` are designs to try first. ``without`` may hold "common", "inputs" and "valleys" (only the best is
    descended).
    """

    asynchronous = True

    def __init__(
        self, problem: Problem, rng: np.random.Generator, hints: Sequence[Array] = (), without: Collection[str] = ()
    ) -> None:
        super().__init__(problem, rng)
        self.without, self.domain = without, Domain(problem.space)
        self.pool = InputPool(problem.inputs, rng) if problem.inputs.names and "inputs" not in without else None
        self.observations = Observations(problem, self.pool)
        self.finishes = True
        """Whether it ends with step 4, rather than leave that to another search."""
        self._hints = [self.space.snap(hint) for hint in hints]
        self._opening: list[Array] | None = None
        self._memory = Memory()
        self._survey: Survey | None = None
        self._paused: set[int] = set()
        self._finished: set[int] = set()
        self._ending = False
        self._block: list[Request] = []
        self._learned = 0
        """The rows up to the last that came from elsewhere."""

    @property
    def survey(self) -> Survey:
        if self._survey is None:
            self._survey = Survey(self.observations, self.domain, self._memory)
        return self._survey

    def ask(self, left: Allowance) -> list[Request] | None:
        planned = self.observations.count + min(left.designs, left.samples)
        batch = -(-min(planned, MOST_DESIGNS) // MOST_CALLS)
        fresh = [design for design in self._open(planned, waiting=False) if not self.observations.rows_at(design)]
        return self.ask_ahead(left, [], len(fresh) or batch)

    def ask_ahead(self, left: Allowance, pending: Sequence[Request], count: int) -> list[Request] | None:
        seen, noisy = self.observations.count + len(pending), self.observations.varies.any()
        designs = max(1, min(left.designs, left.samples))
        if noisy:
            designs = min(designs, max(MOST_DESIGNS - seen % MOST_DESIGNS, MOST_DESIGNS // 4, count))
        exact = self.problem.deterministic and not self.problem.inputs.names
        samples = 1 if exact else max(1, left.samples // designs)
        waiting, requests = [request.design for request in pending], list[Request]()
        for index in range(min(count, designs)):
            if (design := self._propose(waiting, seen + index, designs - index)) is None:
                break
            waiting.append(design)
            requests.append(self._request(design, samples, left.samples - sum(len(r.x) for r in requests)))
        spent = float(self.observations.table.samples @ self.observations.table.runs)
        self._memory = replace(self._memory, check_samples=max(2.0, (spent + left.samples) / 9))
        return requests if requests or pending else None

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        self.observations.add(evaluations)
        self._survey = None

    def learn(self, evaluations: Sequence[Evaluation]) -> None:
        if not self.observations.count:
            super().learn(evaluations)
        self.tell(evaluations)
        self._learned = len(self.observations.table)

    def overhear(self, evaluations: Sequence[Evaluation]) -> None:
        self.tell(evaluations)

    def recommend(self) -> Array:
        """The best design that was simulated, and once the budget is spent, the local model's minimum."""
        survey = self.survey
        if not survey.working:
            return self.start
        if self._ending and not survey.flat:
            return predicted_best(survey)
        return self.space.snap(survey.whole.table.designs[survey.whole.ranking[0]])

    @property
    def leads(self) -> bool:
        """Whether the best design is one that it asked for, since it last learned of others."""
        survey = self.survey
        return survey.working and bool(survey.whole.ids[survey.whole.ranking[0]] >= self._learned)

    def radius(self) -> float | None:
        """How far the best design's neighbours lie, in search units. None if the designs tell nothing."""
        survey = self.survey
        return survey.radius(int(survey.whole.ranking[0])) if survey.working and not survey.flat else None

    def diagnostics(self) -> dict[str, float]:
        return {"valleys": len(self._paused)}

    def _propose(self, waiting: Sequence[Array], seen: int, left: int) -> Array | None:
        observations, taken = self.observations, {key_of(design) for design in waiting}
        repeats = observations.varies.any() and (self.space.discrete.all() or left <= 1)

        def allowed(design: Array) -> bool:
            rows = observations.rows_at(design)
            if repeats and (not rows or observations.table.samples[rows].any()):
                return key_of(design) not in taken or self.space.size <= len(taken)
            return not rows and key_of(design) not in taken

        if (suspect := self.survey.suspect) is not None and key_of(suspect) not in taken:
            return suspect
        while opening := self._open(seen + left, bool(waiting)):
            if not observations.rows_at(first := opening.pop(0)) and key_of(first) not in taken:
                return first
        if self._stalled():
            return None
        pending = np.reshape(waiting[-MOST_PENDING:], (-1, self.space.dimension))
        proposer, design = Proposer(self.survey, pending, allowed, self.rng), None
        if self.survey.working and not self.survey.flat:
            self._memory, self._ending = replace(self._memory, whole=self.survey.whole.logs), left <= 1
            finishing = self.finishes and left <= FINISH * (seen + left)
            design = self._finish(proposer) if finishing else None
            design = self._race(proposer) if design is None else design
            design = proposer.explore(MARGIN) if design is None else design
        design = proposer.fill() if design is None else design
        if design is None and self.space.designs is not None:
            return next(filter(allowed, self.space.designs), None)
        return self._less_known(design) if repeats and design is not None else design

    def _open(self, total: int, waiting: bool) -> list[Array]:
        """What is left of the opening. If it finds nothing near the start's value, the bounds may be too generous."""
        size = max(int(self.domain.ordered.sum()) + 1, min(int(OPENING * total), LARGEST_OPENING))
        if self._opening is None:
            self._opening = [self.start, *self._hints, *self._hypercube(size + 1 - max(self.observations.count, 1))]
        if not self._opening and not waiting and self._start_leads() and self.domain.narrow():
            self._survey, self._memory = None, Memory()
            self._opening = self._hypercube(self.space.dimension + 1)
        return self._opening

    def _start_leads(self) -> bool:
        table = self.observations.table
        if not table.working.any():
            return True
        best = table.designs[np.nanargmin(table.values[:, 0])]
        return bool(np.all(np.abs(best) <= self.survey.box.half / 10))

    def _hypercube(self, count: int) -> list[Array]:
        if count < 1:
            return []
        if self.space.constrained:
            return list(self.space.sample(count, self.rng))
        shares = qmc.LatinHypercube(self.space.dimension, seed=int(self.rng.integers(2**63))).random(count)
        return list(self.domain.place(self.domain.interior(self.survey.box), shares))

    def _race(self, proposer: Proposer) -> Array | None:
        model = self.survey.whole
        rows = leaders(model)[: 1 if "valleys" in self.without else None]
        values = [model.objective.value_of(model.objective.fitted[row]) for row in rows]
        usual = np.median(model.table.values[np.argsort(model.ids)[: 2 * self.space.dimension + 2], 0])
        for row, value in zip(rows, values, strict=True):
            if (name := int(model.ids[row])) not in self._paused:
                design, promise = proposer.descend(model, row, self.survey.region(row))
                if promise > COARSE * abs(usual - values[0]) + RACE * (value - values[0]):
                    return design
                if not len(proposer.pending):
                    self._paused.add(name)
        return None

    def _finish(self, proposer: Proposer) -> Array | None:
        model, row, region = self.survey.near
        self._memory = replace(self._memory, near=model.logs)
        if (name := int(model.ids[row])) in self._finished:
            return None
        design, promise = proposer.descend(model, row, region)
        table = self.observations.table
        if model.varies.any() or promise > FINE * abs(table.values[table.working, 0][0] - model.table.values[row, 0]):
            return design
        if not len(proposer.pending):
            self._finished.add(name)
        return None

    def _stalled(self) -> bool:
        table = self.observations.table
        if self.observations.varies.any() or not self.survey.working or self.survey.flat:
            return False
        best = self.survey.whole.ids[self.survey.whole.ranking[0]]
        return bool(len(table) - max(best, self._learned) > PATIENCE + 10 * self.space.dimension)

    def _less_known(self, challenger: Array) -> Array:
        """Of a design and the best one, that with fewer evaluations: their difference gains most from it."""
        if not self.survey.working:
            return challenger
        model, observations = self.survey.whole, self.observations
        pair = challenger, self.space.snap(model.table.designs[model.ranking[0]])
        return min(pair, key=lambda design: observations.table.runs[observations.rows_at(design)].sum())

    def _request(self, design: Array, samples: int, affordable: int) -> Request:
        """A request on the random numbers of the open block, or of a new one."""
        block, known = self._block, self.observations.rows_at(design)
        repeated = known or any(key_of(design) == key_of(request.design) for request in block)
        full = len(block) >= (1 if "common" in self.without else BLOCK)
        if not block or full or repeated or not samples / 2 <= len(block[0].x) <= min(samples + 1, affordable):
            count = max(1, min(samples, affordable))
            x = self.problem.inputs.draw(count, self.rng) if self.pool is None else self.pool.draw(count)
            self._block = [Request(design, x, int(self.rng.integers(2**63)))]
        else:
            block.append(replace(block[0], design=design))
        return self._block[-1]
