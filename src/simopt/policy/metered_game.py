"""An episode of the metered protocol, for training the general policy."""

import math

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.auto.local import LocalSearch
from simopt.policy.game import Summary
from simopt.policy.general import GeneralGate
from simopt.problem import Allowance, Array, Family, Problem
from simopt.simulation.call import Call
from simopt.simulation.execution import Dispatcher
from simopt.simulation.loop import Loop, Order, Protocol, simulate
from simopt.simulation.meter import Meter

SEARCH_SHARE = 0.9
FLOOR = 1e-4
"""A gap below this share of the start's is no better."""


class _Run(Protocol):
    """``auto`` spending a problem's budget, less the share that a real run keeps for its check."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.search = problem, LocalSearch(problem, np.random.default_rng(seed))
        self.loop, self.dispatcher, self.meter = Loop(problem, self), Dispatcher(problem), Meter(problem)
        self.over = self.called = False

    @property
    def left(self) -> Allowance:
        budget = self.problem.budget
        assert budget.samples is not None and budget.designs is not None
        samples, designs = (
            int(SEARCH_SHARE * budget.samples) - self.meter.samples,
            budget.designs - 1 - self.meter.designs,
        )
        return Allowance(max(samples, 0), max(designs, 0))

    def step(self) -> bool:
        """Whether the step made a call."""
        simulate({self.loop: self.dispatcher})
        self.loop.settle()
        return self.called

    def order(self, loop: Loop) -> Order | None:
        requests = self.search.ask(self.left)
        self.over, self.called = requests is None, bool(requests)
        return None if requests is None else Order(requests)

    def call_ended(self, call: Call) -> None:
        self.meter.add(call.evaluations())
        self.search.tell(call.evaluations())
        self.over = not (self.left.samples and self.left.designs)

    def gap(self) -> float:
        problem, space = self.problem, self.problem.space
        assert problem.exact is not None and problem.optimum is not None
        found, first = (
            problem.exact(psi) - problem.optimum for psi in (space.to_psi(self.search.recommend()), space.start)
        )
        return max(found / first, FLOOR)


class MeteredGame:
    """The only reward comes at the end: the decades by which the returned design's gap is smaller than that of
    the hand-written gate on the same problem and seed, up to ±1. That yardstick takes out how hard the problem is.
    """

    def __init__(self, family: Family, seed: int) -> None:
        problem, self.seed = family.member(seed), seed
        if problem.optimum is None or not (problem.budget.samples and problem.budget.designs):
            raise SimoptError(f"A general policy trains on known optima, and {family.name} has none. Use `suite`.")
        self.run = _Run(problem, seed)
        self._action: Array = np.ones(1)
        self.run.search.gate = self.gate = GeneralGate(self.run.search, lambda observation: self._action)
        self._path: list[Array] = [problem.space.start]
        self._called, self._widths = list[bool](), list[float]()
        self._observation = self.gate.observe(self.run.search.status, self.run.left)

    def observe(self) -> Array:
        return self._observation

    def step(self, action: Array) -> tuple[float, Summary | None]:
        run, self._action = self.run, action
        self._called.append(run.step())
        self._path.append(run.problem.space.to_psi(run.search.tracker.design))
        self._widths += [run.search.region.width] * self._called[-1]
        if not run.over:
            self._observation = self.gate.observe(run.search.status, run.left)
            return 0.0, None
        yardstick = _Run(run.problem, self.seed)
        while not yardstick.over:
            yardstick.step()
        reward = float(np.clip(math.log10(yardstick.gap() / run.gap()), -1, 1))
        samples = run.meter.samples + yardstick.meter.samples
        return reward, Summary(
            self.seed, reward, run.gap() < 0.01, samples, self._widths, np.array(self._path), self._called
        )
