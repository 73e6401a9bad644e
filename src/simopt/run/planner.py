"""Deciding a run's next call."""

from collections.abc import Callable

import numpy as np

from simopt.methods.search import Search, best_of
from simopt.problem import Allowance, Array
from simopt.run import ending
from simopt.run.allowance import Purse
from simopt.run.history import History, Kind, Plan, Step
from simopt.run.result import Stop
from simopt.simulation.records import Evaluation, Request

CHECK_PARTS = 8
"""A check is this many requests, so that workers share it."""

Next = tuple[Plan, list[Request]]


class Planner:
    """A run is a probe, the search's calls with a trial whenever the target seems reached, and a check.

    Every decision follows from the history and the budget, and the search is rebuilt from the history, so
    a run that resumes decides as an unbroken one would have.
    """

    def __init__(self, history: History, new_search: Callable[[], Search], seed: int) -> None:
        self.history, self.problem, self.new_search, self.seed = history, history.problem, new_search, seed
        self.search = new_search()
        self._told = 0
        self._asked = False

    def catch_up(self) -> None:
        """Tell the search every step that it has not seen, asking it again for those from the ledger.

        If it now asks for something else, as another version or machine might, a new search learns the
        stored evaluations as a warm start instead.
        """
        steps = self.history.steps
        for step in steps[self._told :]:
            if step.plan.kind is Kind.EARLIER:
                self.search.learn(step.evaluations)
            elif step.plan.kind is Kind.SEARCH:
                if not (self._asked or self._asks_again(step)):
                    self.search = self.new_search()
                    self.search.rng.bit_generator.advance(len(steps) << 64)  # type: ignore[attr-defined]
                    self.search.learn(self.history.evaluations(Kind.EARLIER, Kind.SEARCH))
                    break
                self.search.tell(step.evaluations)
            self._asked = False
        self._told, self._asked = len(steps), False

    def _asks_again(self, step: Step) -> bool:
        assert step.plan.left is not None
        asked = self._ask(step.plan.left) or []
        return len(asked) == len(step.requests) and all(
            np.array_equal(a.design, b.design) and (a.seed, a.fidelity, len(a.x)) == (b.seed, b.fidelity, len(b.x))
            for a, b in zip(asked, step.requests, strict=True)
        )

    def _ask(self, left: Allowance) -> list[Request] | None:
        while (requests := self.search.ask(left)) == []:
            self.search.tell([])
        return requests

    def estimate(self) -> Evaluation | None:
        """The last call's evaluation nearest to the recommendation: a rough, free view of progress."""
        working = [e for e in self.history.steps[-1].evaluations if not e.failed and not e.fidelity]
        design = self.search.recommend()
        return min(working, key=lambda e: float(np.linalg.norm(e.design - design)), default=None)

    def next(self, purse: Purse) -> Next:
        history = self.history
        if not history.calls:
            return Plan(Kind.PROBE), self._fresh(self.search.start, 1)
        last = history.steps[-1].plan
        if last.kind is Kind.TRIAL and last.stop is not None:
            return self._check(ending.after_trial(history), last.stop, purse)
        if last.kind is Kind.TRIAL and ending.meets_target(self.problem, history.pooled(), confidence=0.99):
            return self._check(history.pooled().design, Stop.TARGET, purse)
        left = purse.allowance()
        spent = Stop.TIME if purse.pressed_for_time else Stop.BUDGET
        if stop := ending.early_stop(history) or (None if left.samples and left.designs else spent):
            return self._finish(stop, purse)
        if samples := self._target_trial(purse, left):
            return Plan(Kind.TRIAL), self._fresh(self.search.recommend(), samples)
        requests = self._ask(left)
        if requests is None or not history.meter.affords(requests, left):
            return self._finish(Stop.CONVERGED if requests is None else spent, purse)
        self._asked = True
        return Plan(Kind.SEARCH, left), requests

    def _target_trial(self, purse: Purse, left: Allowance) -> int:
        """The samples to test the target with now, or 0. Trials that fail take at most a third of the budget."""
        history = self.history
        if self.problem.target is None or history.steps[-1].plan.kind is not Kind.SEARCH:
            return 0
        samples = min(purse.reserve, max(30, 4 * history.largest), left.samples)
        waited = history.meter.samples - history.samples_at.get(Kind.TRIAL, -2 * samples)
        estimate = self.estimate()
        return samples if waited >= 2 * samples and estimate and ending.meets_target(self.problem, estimate) else 0

    def _finish(self, stop: Stop, purse: Purse) -> Next:
        history = self.history
        if not history.worked and history.meter.failures:
            raise ending.nothing_worked(history)
        design, samples = self.search.recommend(), int(min(purse.reserve, purse.unspent))
        if purse.budget.designs is not None and history.meter.designs >= purse.budget.designs:
            best = best_of(history.evaluations(Kind.PROBE, Kind.SEARCH))
            design = design if best is None else best.design
        if ending.is_risky(history) and samples >= 3:
            return Plan(Kind.TRIAL, stop=stop), self._fresh(design, max(1, samples // 10))
        return self._check(design, stop, purse)

    def _check(self, design: Array, stop: Stop, purse: Purse) -> Next:
        samples = int(min(purse.reserve, purse.unspent))
        if purse.budget.seconds is not None:  # no job longer than those that have been timed
            samples = min(samples, CHECK_PARTS * self.history.largest)
        return Plan(Kind.CHECK, stop=stop), self._fresh(design, samples)

    def _fresh(self, design: Array, samples: int) -> list[Request]:
        """Requests at one design, on random numbers that the search never sees."""
        rng = np.random.default_rng([self.seed, 1, len(self.history.steps)])
        parts = np.array_split(self.problem.inputs.draw(samples, rng), min(samples, CHECK_PARTS))
        return [Request(design, x, int(rng.integers(2**63))) for x in parts]
