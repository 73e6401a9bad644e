"""The one loop. A metered run, an episode of the papers and a training game differ only in its two parts.

The ``Protocol`` says what to simulate and when to stop, and the ``Store`` keeps what happens. The loop splits the
protocol's calls into jobs, takes their outputs in any order, and joins them into evaluations.
"""

import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from simopt.problem import Problem
from simopt.simulation.call import Call, new_layouts
from simopt.simulation.execution import Dispatcher
from simopt.simulation.records import Job, Outcome, Request


@dataclass(frozen=True)
class Order:
    """A call that a protocol wants. ``plan`` is the protocol's own note of why, and comes back with the call."""

    requests: Sequence[Request]
    plan: Any = None


class Protocol(ABC):
    """What to simulate next, and the stopping rule."""

    @abstractmethod
    def order(self, loop: "Loop") -> Order | None:
        """The next call; None to wait for the open ones, or if none is open, to stop."""

    def job_ended(self, job: Job) -> None:  # noqa: B027
        """One job's outcome has been stored."""

    def request_ended(self, call: Call, position: int) -> None:  # noqa: B027
        """All jobs of one request have ended, while others of its call may still run."""

    @abstractmethod
    def call_ended(self, call: Call) -> Any:
        """The call is complete, or its remaining jobs were given up. Returns any summary for the store."""


class Store:
    """Keeps nothing. A run folder overrides these."""

    def call_began(self, call: Call) -> None:
        pass

    def job_ended(self, call: Call, job: Job, outcome: Outcome) -> None:
        pass

    def call_ended(self, call: Call, summary: Any) -> None:
        pass


class Loop:
    """Whoever holds a loop runs its ``waiting`` jobs and ``record``s what they give.

    Attributes:
        open: The calls that have begun and not ended, by number.
        waiting: Their jobs that can run and have no outcome yet, by id, the oldest first.
        calls: How many calls have begun.
    """

    def __init__(self, problem: Problem, protocol: Protocol, store: Store | None = None) -> None:
        self.problem, self.protocol, self.store = problem, protocol, store or Store()
        self.layouts = new_layouts(problem)
        self.open: dict[int, Call] = {}
        self.waiting: dict[str, Job] = {}
        self.calls = 0
        self._unsent: deque[Job] = deque()
        self._owed: dict[int, int] = {}
        self._complete: deque[Call] = deque()

    def advance(self) -> bool:
        """End the complete calls and begin all that the protocol wants. Returns whether any job is waiting."""
        self.settle()
        while self.begin():
            self.settle()
        return bool(self.waiting)

    def begin(self) -> bool:
        """Begin the protocol's next call, if it wants one now."""
        if (order := self.protocol.order(self)) is None:
            return False
        call = Call(self.problem, self.layouts, order.requests, self.calls, order.plan)
        self.store.call_began(call)
        self.take_up(call)
        return True

    def take_up(self, call: Call) -> None:
        """Open a call that is already in the store, with any outcomes that it has."""
        self.open[call.number], self.calls = call, max(self.calls, call.number + 1)
        self._release(call)

    def _release(self, call: Call) -> None:
        jobs = call.jobs()
        self.waiting.update((job.id, job) for job in jobs)
        self._unsent.extend(jobs)
        self._owed[call.number] = len(jobs)
        if not jobs:
            self._complete.append(call)

    def record(self, job: Job, output: Any, seconds: float = 0.0) -> None:
        """Check and store what a waiting job returned, or its ``Failure``."""
        call = self.open[Call.number_of(job)]
        outcome = call.accept(job, output, seconds)
        self.store.job_ended(call, job, outcome)
        del self.waiting[job.id]
        self.protocol.job_ended(job)
        if call.has_all(position := call.place(job)[0]):
            self.protocol.request_ended(call, position)
        self._owed[call.number] -= 1
        if not self._owed[call.number]:
            self._release(call)

    def give_up(self, call: Call) -> None:
        """Let an open call end with the outcomes that it has."""
        if self._owed[call.number]:
            self.waiting = {name: job for name, job in self.waiting.items() if Call.number_of(job) != call.number}
            self._owed[call.number] = 0
            self._complete.append(call)

    def settle(self) -> None:
        """Hand the complete calls to the protocol."""
        while self._complete:
            call = self._complete.popleft()
            del self.open[call.number], self._owed[call.number]
            self.store.call_ended(call, self.protocol.call_ended(call))

    def waits_for(self, job: Job) -> bool:
        return self.waiting.get(job.id) is job

    def send(self, dispatcher: Dispatcher) -> None:
        """Submit the jobs that have not been submitted, as far as the problem's limit on parallel jobs allows."""
        while self._unsent and len(dispatcher.running) < (self.problem.parallel or math.inf):
            if self.waits_for(job := self._unsent.popleft()):
                dispatcher.submit(job)


def turn(loops: Mapping[Loop, Dispatcher], deadline: float = math.inf) -> None:
    """Submit the loops' jobs, and record those that end first, unless ``deadline`` passes.

    Loops with the same simulator may share a dispatcher. The deadline is a value of ``time.monotonic``.
    """
    for loop, dispatcher in loops.items() if time.monotonic() < deadline else ():
        loop.send(dispatcher)
    for dispatcher in dict.fromkeys(loops.values()):
        for job, output, seconds in dispatcher.finished(deadline):
            for loop in loops:
                if loop.waits_for(job):
                    loop.record(job, output, seconds)


def simulate(loops: Mapping[Loop, Dispatcher]) -> None:
    """Begin one call in each loop and run them all side by side. ``Loop.settle`` then ends each."""
    for loop in loops:
        loop.begin()
    while any(loop.waiting for loop in loops):
        turn(loops)
