"""The paper protocol: after every step a free oracle says whether the target is reached.

For training policies and reproducing the papers only. A user's run has no oracle.
"""

import enum
import math
from dataclasses import dataclass

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.search import Search
from simopt.methods.surrogate.search import SurrogateSearch
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.bench import Bench
from simopt.simulation.call import Call
from simopt.simulation.execution import Dispatcher
from simopt.simulation.loop import Loop, Order, Protocol, simulate
from simopt.simulation.meter import Meter
from simopt.simulation.records import Evaluation, Request

ENDLESS = 10**6


class Ending(enum.Enum):
    SOLVED = "the target was reached"
    STEPS = "the steps ran out"
    CALLS = "the calls ran out"


@dataclass(frozen=True)
class Rules:
    """The limits of an episode.

    Args:
        steps: T, the most steps.
        calls: L, the most calls.
        oracle_samples: Samples in the check after each step, where the problem has no exact value.
    """

    steps: int = 1_000
    calls: int = 50
    oracle_samples: int = 10_000

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value < 1:
                raise SimoptError(f"An episode's {name} is {value}. Give at least 1.")


class Episode(Protocol):
    """One search on one problem, a step at a time. Nothing is simulated before the first step."""

    def __init__(self, problem: Problem, search: Search, rules: Rules, rng: np.random.Generator) -> None:
        self.problem, self.search, self.rules, self.rng = problem, search, rules, rng
        self.target = problem.objective.sign * target_of(problem)
        self.bench, self.meter = Bench(problem), Meter(problem)
        self.loop, self.dispatcher = Loop(problem, self), Dispatcher(problem)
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

    def step(self) -> float:
        """Take a step and return its reward."""
        simulate({self.loop: self.dispatcher})
        self.loop.settle()
        return self.reward

    def order(self, loop: Loop) -> Order | None:
        """A step is a call, with no requests if it is free. Its plan is whether the search has converged."""
        if self.ending is not None or loop.open:
            return None
        requests = self.search.ask(Allowance(ENDLESS * self.problem.settings.samples, ENDLESS))
        return Order(requests or [], plan=requests is None)

    def call_ended(self, call: Call) -> None:
        requests, converged = call.requests, call.plan
        if not converged:
            self.meter.add(call.evaluations())
            self.search.tell(call.evaluations())
        self.first_error = self.first_error or call.first_error
        self.steps, self.calls = self.steps + 1, self.calls + bool(requests)
        design = self.search.design if isinstance(self.search, SurrogateSearch) else self.search.recommend()
        self.path.append(design)
        self.called.append(bool(requests))
        self.values.append(self._oracle(design))
        if self.values[-1] <= self.target:
            self.ending = Ending.SOLVED
        elif self.calls >= self.rules.calls:
            self.ending = Ending.CALLS
        elif self.steps >= self.rules.steps or converged:
            self.ending = Ending.STEPS
        unsolved = self.ending in (Ending.CALLS, Ending.STEPS)
        if unsolved and self.meter.failures == self.meter.samples > 0:
            raise SimoptError(f"Every sample of an episode failed. The first error: {self.first_error}")
        self.reward = -float(bool(requests)) - unsolved * (self.rules.calls - self.calls + 1)

    def run(self) -> "Episode":
        while self.ending is None:
            self.step()
        return self

    def _oracle(self, design: Array) -> float:
        problem = self.problem
        if problem.exact is None:
            check = self._simulate(design, self.rules.oracle_samples)
            return math.inf if check.violation > 0 else check.value
        value = problem.objective.sign * problem.exact(problem.space.to_psi(design))
        # Built-in constraints depend on the design alone, so one sample settles them.
        return math.inf if problem.constraints and self._simulate(design, 1).violation > 0 else value

    def _simulate(self, design: Array, samples: int) -> Evaluation:
        self.oracle_samples += samples
        request = Request(design, self.problem.inputs.draw(samples, self.rng), int(self.rng.integers(2**63)))
        return self.bench.evaluate([request])[0]


def target_of(problem: Problem) -> float:
    """τ, the value that ends an episode."""
    target = problem.paper_target if problem.target is None else problem.target
    if target is None:
        raise SimoptError(
            f"{problem.name} has no target, and an episode ends by reaching one. "
            "Add a value that is good enough to the problem file, as objective: {..., target: VALUE}."
        )
    return target
