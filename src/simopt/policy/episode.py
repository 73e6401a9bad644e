"""The paper protocol: after every step a free oracle says whether the target is reached.

For training policies and reproducing the papers only. A user's run has no oracle.
"""

import enum
import math
import weakref
from collections.abc import Sequence

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.search import Search
from simopt.methods.surrogate.search import SurrogateSearch
from simopt.policy.settings import Rules
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.call import Call
from simopt.simulation.execution import Dispatcher
from simopt.simulation.loop import Loop, Order, Protocol, simulate
from simopt.simulation.meter import Meter
from simopt.simulation.records import Evaluation, Request

__all__ = ["Ending", "Episode", "Rules", "begin_steps", "end_steps", "target_of"]

ENDLESS = 10**6


class Ending(enum.Enum):
    SOLVED = "the target was reached"
    STEPS = "the steps ran out"
    CALLS = "the calls ran out"


class _Plan(enum.Enum):
    STEP = "a step of the search, which is a call with no requests if it is free"
    LAST = "the search has converged"
    ORACLE = "the samples that tell whether a step has reached the target"


class Episode(Protocol):
    """One search on one problem, a step at a time. Nothing is simulated before the first step.

    Its jobs run in this process, unless ``dispatcher`` sends them elsewhere.
    """

    def __init__(
        self,
        problem: Problem,
        search: Search,
        rules: Rules,
        rng: np.random.Generator,
        dispatcher: Dispatcher | None = None,
    ) -> None:
        self.problem, self.search, self.rules, self.rng = problem, search, rules, rng
        self.target = problem.objective.sign * target_of(problem)
        # With a cycle of references, an ended episode's samples would stay in memory until the next full collection.
        self.loop, self.dispatcher = Loop(problem, weakref.proxy(self)), dispatcher or Dispatcher(problem)
        self.meter = Meter(problem)
        self.reward = 0.0
        """Of the last step: -1 for a call, and -(L + 1) in all for an unsolved episode."""
        self.first_error: str | None = None
        self.oracle_samples = self.steps = self.calls = 0
        self.ending: Ending | None = None
        self.path: list[Array] = [search.start]
        """The design before each step, and the last one."""
        self.called: list[bool] = []
        self.values: list[float] = []
        """The oracle's signed value after each step; infinite where infeasible."""
        self._converged = False

    def step(self) -> float:
        """Take a step and return its reward."""
        begin_steps([self])
        end_steps([self])
        return self.reward

    def run(self) -> "Episode":
        while self.ending is None:
            self.step()
        return self

    @property
    def unjudged(self) -> bool:
        """Whether the last step still waits for the oracle's samples."""
        return len(self.values) < self.steps

    @property
    def untold(self) -> list[Evaluation]:
        """The evaluations of a step that has begun. A free step has none."""
        return [evaluation for call in self.loop.open.values() for evaluation in call.evaluations()]

    def order(self, loop: Loop) -> Order | None:
        if self.ending is not None or loop.open:
            return None
        if self.unjudged:
            # Built-in constraints depend on the design alone, so one sample settles them.
            samples = self.rules.oracle_samples if self.problem.exact is None else 1
            self.oracle_samples += samples
            x, seed = self.problem.inputs.draw(samples, self.rng), int(self.rng.integers(2**63))
            return Order([Request(self.path[-1], x, seed)], _Plan.ORACLE)
        requests = self.search.ask(Allowance(ENDLESS * self.problem.settings.samples, ENDLESS))
        return Order(requests or [], _Plan.LAST if requests is None else _Plan.STEP)

    def call_ended(self, call: Call) -> None:
        evaluations = call.evaluations()
        self.first_error = self.first_error or call.first_error
        if call.plan is _Plan.ORACLE:
            self._judge(evaluations[0])
            return
        self._converged = call.plan is _Plan.LAST
        if evaluations:
            self.meter.add(evaluations)
        if not self._converged:
            self.search.tell(evaluations)
        self.steps, self.calls = self.steps + 1, self.calls + bool(evaluations)
        design = self.search.design if isinstance(self.search, SurrogateSearch) else self.search.recommend()
        self.path.append(design if self.problem.space.plain else self.problem.space.snap(design))
        self.called.append(bool(evaluations))
        if self.problem.exact is not None and not self.problem.constraints:
            self._judge(None)

    def _judge(self, check: Evaluation | None) -> None:
        """Take the oracle's word on the last step, and give the step its reward."""
        problem, rules = self.problem, self.rules
        if check is not None and check.violation > 0:
            self.values.append(math.inf)
        elif problem.exact is not None:
            self.values.append(problem.objective.sign * problem.exact(problem.space.to_psi(self.path[-1])))
        else:
            assert check is not None
            self.values.append(check.value)
        if self.values[-1] <= self.target:
            self.ending = Ending.SOLVED
        elif self.calls >= rules.calls:
            self.ending = Ending.CALLS
        elif self.steps >= rules.steps or self._converged:
            self.ending = Ending.STEPS
        unsolved = self.ending in (Ending.CALLS, Ending.STEPS)
        if unsolved and self.meter.failures == self.meter.samples > 0:
            raise SimoptError(f"Every sample of an episode failed. The first error: {self.first_error}")
        self.reward = -float(self.called[-1]) - unsolved * (rules.calls - self.calls + 1)


def begin_steps(episodes: Sequence[Episode]) -> None:
    """Ask each search, and simulate all their calls side by side. The searches are not told yet."""
    simulate({episode.loop: episode.dispatcher for episode in episodes})


def end_steps(episodes: Sequence[Episode]) -> None:
    """Tell the searches, and run the oracle's samples for all of them side by side."""
    for episode in episodes:
        episode.loop.settle()
    if unjudged := [episode for episode in episodes if episode.unjudged]:
        simulate({episode.loop: episode.dispatcher for episode in unjudged})
        for episode in unjudged:
            episode.loop.settle()


def target_of(problem: Problem) -> float:
    """τ, the value that ends an episode."""
    target = problem.paper_target if problem.target is None else problem.target
    if target is None:
        raise SimoptError(
            f"{problem.name} has no target, and an episode ends by reaching one. "
            "Add a value that is good enough to the problem file, as objective: {..., target: VALUE}."
        )
    return target
