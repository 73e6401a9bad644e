"""Keeping a search in step with the run's history: by telling it, by replay, or by rebuilding it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simopt.methods.search import Search
from simopt.problem import Allowance
from simopt.run.history import History, Kind, Step
from simopt.run.seeds import SeedScreen
from simopt.run.wrappers import Memo
from simopt.simulation.call import Call
from simopt.simulation.records import Evaluation, Request

REBUILT = (
    "The search could not be replayed when the run resumed, as happens after an upgrade or on another processor. It "
    "was rebuilt from the stored evaluations, so nothing was lost, but it went on differently from an unbroken run."
)


class Guide:
    """Holds the search. ``recall`` reads a stored call back, samples and all.

    A search that is driven one call at a time is replayed when a run resumes, and so decides as an unbroken one
    would have. If it asks for something else, or the run is parallel, it is rebuilt from the evaluations.
    """

    def __init__(
        self,
        history: History,
        new_search: Callable[[np.random.Generator], Search],
        seed: int,
        recall: Callable[[int], Call],
    ) -> None:
        self.history, self._new_search, self._seed, self._recall = history, new_search, seed, recall
        self._screen: SeedScreen | None = None
        self.seeds_failed_before = False
        """Whether an earlier process found failures to follow the seed. A replay finds that again by itself."""
        self._search = self._new(0, guilty=False)
        self.ahead = history.problem.parallel is not None and self._search.asynchronous
        """Whether the search is asked for designs while others are pending."""
        self.rebuilt = False
        """Whether a replay has failed."""
        self._in_step = False
        self._unsaid: list[Evaluation] = []
        self._told: dict[int, set[int]] = {}

    def _new(self, age: int, guilty: bool) -> Search:
        """A search whose random numbers differ from those of any that began at another ``age`` of the run."""
        rng = np.random.default_rng([self._seed, 0])
        search = self._new_search(rng)
        if age:
            rng.bit_generator.advance(age << 64)  # type: ignore[attr-defined]
        if self.history.problem.deterministic and not self.history.problem.inputs.names:
            return Memo(search, self.history.meter.key)
        self._screen = SeedScreen(search, np.random.default_rng([self._seed, 4, age]))
        self._screen.guilty = guilty
        return self._screen

    @property
    def seeds_fail(self) -> bool:
        """Whether failures have been found to follow the seed."""
        return self.seeds_failed_before or (self._screen is not None and self._screen.guilty)

    @property
    def search(self) -> Search:
        """The search, having been told everything."""
        if not self._in_step:
            self._in_step = True
            self._catch_up()
        if self._unsaid:
            unsaid, self._unsaid = self._unsaid, []
            self._search.tell(unsaid)
        return self._search

    def ask(self, left: Allowance) -> list[Request] | None:
        search = self.search
        while (requests := search.ask(left)) == []:
            search.tell([])
        return requests

    def expect(self, number: int) -> None:
        """Note a call that begins in this process, with the search in step."""
        self._told[number] = set()

    def request_ended(self, call: Call, position: int) -> None:
        if self.ahead and self._in_step:
            self._told.setdefault(call.number, set()).add(position)
            self._unsaid.append(call.evaluation(position))

    def call_ended(self, call: Call, step: Step) -> None:
        told = self._told.pop(call.number, None)
        if not self._in_step:
            return
        if step.plan.kind is not Kind.SEARCH:
            self._hear(step, call)
        elif self.ahead:
            self._unsaid += [e for position, e in enumerate(call.evaluations()) if position not in (told or ())]
        elif told is not None or self._asks_again(step, call):
            self._search.tell(call.evaluations())
        else:
            self._rebuild(diverged=True)

    def _hear(self, step: Step, call: Call) -> None:
        if step.plan.kind is Kind.EARLIER:
            self._search.learn(call.evaluations())
        elif step.plan.kind in (Kind.PROBE, Kind.REPEAT) or (step.plan.kind is Kind.POLL and not step.stuck):
            self._search.overhear(call.evaluations())
        elif step.stuck:
            self._restart(step)

    def _catch_up(self) -> None:
        if self.ahead and self.history.counts[Kind.SEARCH]:
            return self._rebuild(diverged=False)
        for step in self.history.steps:
            if step.plan.kind is not Kind.SEARCH:
                if step.plan.kind is Kind.POLL and step.plan.left is not None:
                    self.ask(step.plan.left)  # which said that it had converged
                self._hear(step, self._recall(step.number))
            elif self._asks_again(step, call := self._recall(step.number)):
                self._search.tell(call.evaluations())
            else:
                return self._rebuild(diverged=True)

    def _asks_again(self, step: Step, call: Call) -> bool:
        assert step.plan.left is not None
        asked = self.ask(step.plan.left) or []
        return len(asked) == len(call.requests) and all(
            np.array_equal(a.design, b.design) and (a.seed, a.fidelity, len(a.x)) == (b.seed, b.fidelity, len(b.x))
            for a, b in zip(asked, call.requests, strict=True)
        )

    def _rebuild(self, diverged: bool) -> None:
        steps, self.rebuilt = self.history.steps, self.rebuilt or diverged
        self._search, self._unsaid = self._new(len(steps), self.seeds_fail), []
        for step in steps:
            if step.plan.kind in (Kind.EARLIER, Kind.PROBE, Kind.REPEAT):
                self._hear(step, self._recall(step.number))
        recommended = next((s.recommended for s in reversed(steps) if s.recommended is not None), self._search.start)
        calls = _Recalled([step.number for step in steps if step.plan.kind is Kind.SEARCH], self._recall)
        self._search.rebuild(calls, recommended)

    def _restart(self, poll: Step) -> None:
        """A new search, from the best of all that the stuck one and its poll have simulated."""
        steps = self.history.steps[: self.history.steps.index(poll) + 1]
        guilty = self._screen is not None and self._screen.guilty
        self._search, self._unsaid = self._new(len(steps), guilty), []
        kinds = Kind.EARLIER, Kind.PROBE, Kind.SEARCH, Kind.POLL
        self._search.learn([e for s in steps if s.plan.kind in kinds for e in self._recall(s.number).evaluations()])


class _Recalled(Sequence[Sequence[Evaluation]]):
    """The evaluations of stored calls, read as they are needed, so that they are never all in memory."""

    def __init__(self, numbers: list[int], recall: Callable[[int], Call]) -> None:
        self._numbers, self._recall = numbers, recall

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Recalled(self._numbers[index], self._recall)
        return self._recall(self._numbers[index]).evaluations()
