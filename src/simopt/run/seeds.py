"""Recognising failures that follow the random numbers and not the design, and keeping them from the search."""

from collections import defaultdict, deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simopt.methods.search import Search
from simopt.problem import Allowance, Array
from simopt.run.wrappers import Wrapper
from simopt.simulation.records import Evaluation, Request

MAX_EXPERIMENTS = 2
"""After this many have cleared the seed, failures are put down to the design."""
SCOUTS = 4
"""Other seeds to try at a failed design, while no seed is known to work."""
SHARED_FAILURES = 8
"""Designs in a row that must have lost exactly the samples that their fellows lost, to convict the seed."""
MAX_TRIES = 3
GOOD_SEEDS = 64

_Key = tuple[bytes, int, int]


@dataclass(eq=False)
class _Ticket:
    """One request of the search on its way. ``sent`` is the same with any other seed that it has been given."""

    request: Request
    sent: Request
    tries: int = 0
    result: Evaluation | None = None
    tested: bool = False
    settled: bool = False
    followers: list["_Ticket"] = field(default_factory=list)
    """Those that wait to see whether this one's seed works."""


class SeedScreen(Wrapper):
    """Tests a failure on a seed that has never worked by a controlled experiment, at a cost of two or three runs.

    The failed design is run on another seed, and then on the suspect one again. If it works on the first and fails
    on the second, ``guilty`` is set. From then on one design tries each new seed before the rest of its call, a
    request that a seed has spoilt is run again on a good one, and samples that every design lost are not held
    against any. A request's seed stands for its inputs too.
    """

    def __init__(self, inner: Search, rng: np.random.Generator) -> None:
        super().__init__(inner)
        self.guilty = False
        self._rng, self._ahead = rng, False
        self._worked: set[int] = set()
        self._good: deque[Request] = deque(maxlen=GOOD_SEEDS)
        self._tickets: dict[_Ticket, None] = {}
        self._out: dict[_Key, deque[_Ticket]] = defaultdict(deque)
        self._queue: list[Request] = []
        self._experiment: Generator[list[_Ticket], None, bool] | None = None
        self._runs: list[_Ticket] = []
        self._experiments = self._shared = 0
        self._first_losses: dict[tuple[int, int], tuple[Array, int]] = {}
        """By seed and number of samples: the first design that was run on them, and how many samples it lost."""
        self._left = Allowance(0, 0)

    def ask(self, left: Allowance) -> list[Request] | None:
        self._left = left
        return self._take() if self._queue else self._admit(self.inner.ask(left))

    def ask_ahead(self, left: Allowance, pending: Sequence[Request], count: int) -> list[Request] | None:
        self._left, self._ahead = left, True
        return self._take() if self._queue else self._admit(self.inner.ask_ahead(left, pending, count))

    def _take(self) -> list[Request]:
        queue, self._queue = self._queue, []
        return queue

    def _admit(self, requests: list[Request] | None) -> list[Request] | None:
        if not requests:
            return requests
        leaders: dict[int, _Ticket] = {}
        for request in requests:
            self._tickets[ticket := _Ticket(request, request)] = None
            doubtful = self.guilty and not self._ahead and request.seed not in self._worked and len(request.x) <= 2
            if doubtful and leaders.setdefault(request.seed, ticket) is not ticket:
                leaders[request.seed].followers.append(ticket)
            else:
                self._send(ticket)
        return self._take()

    def _send(self, ticket: _Ticket) -> _Ticket:
        ticket.result = None
        self._out[_key(ticket.sent)].append(ticket)
        self._queue.append(ticket.sent)
        return ticket

    def overhear(self, evaluations: Sequence[Evaluation]) -> None:
        for evaluation in evaluations:
            self._note(evaluation)
        super().overhear([e for e in evaluations if not e.failed])

    def rebuild(self, calls: Sequence[Sequence[Evaluation]], recommended: Array) -> None:
        if self.guilty:
            calls = [kept for call in calls if (kept := [replace(e, failures=0) for e in call if not e.failed])]
        super().rebuild(calls, recommended)

    def _note(self, evaluation: Evaluation) -> None:
        if not evaluation.failed and not evaluation.fidelity and evaluation.seed not in self._worked:
            self._experiments *= bool(self._worked)  # those made before anything worked had no control
            self._worked.add(evaluation.seed)
            if not evaluation.failures:
                self._good.append(Request(evaluation.design, evaluation.x[:2].copy(), evaluation.seed))

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        if not evaluations:
            return self.inner.tell(evaluations)
        self._look_for_shared_failures(evaluations)
        arrived, strangers = [], []
        for evaluation in evaluations:
            self._note(evaluation)
            if (key := _key(evaluation)) not in self._out:  # asked for before a resume
                strangers.append(evaluation)
                continue
            ticket = self._out[key].popleft()
            if not self._out[key]:
                del self._out[key]
            ticket.result = evaluation
            arrived.append(ticket)
        if self._experiment is not None and all(run.result is not None for run in self._runs):
            self._continue_experiment()
            arrived = [ticket for ticket in self._tickets if ticket.result is not None and not ticket.settled]
        arrived = [ticket for ticket in arrived if ticket in self._tickets]
        self._review(arrived)
        ready = [ticket for ticket in (arrived if self._ahead else self._tickets) if ticket.settled]
        if self._ahead or len(ready) == len(self._tickets):
            for ticket in ready:
                del self._tickets[ticket]
            if results := strangers + self._results(ready):
                self.inner.tell(results)

    def _look_for_shared_failures(self, evaluations: Sequence[Evaluation]) -> None:
        for evaluation in (e for e in evaluations if not e.failed and not e.fidelity):
            key = evaluation.seed, len(evaluation.losses) + evaluation.failures
            design, failures = self._first_losses.setdefault(key, (evaluation.design, evaluation.failures))
            if failures != evaluation.failures:
                self._shared = 0
            elif failures and not np.array_equal(design, evaluation.design):
                self._shared += 1
        self.guilty |= self._shared >= SHARED_FAILURES

    def _review(self, tickets: Sequence[_Ticket]) -> None:
        substitutes: dict[int, Request] = {}
        for ticket in tickets:
            result, sent = ticket.result, ticket.sent
            assert result is not None
            suspect = result.failed and result.failures and not sent.fidelity and sent.seed not in self._worked
            if suspect and self.guilty and ticket.tries < MAX_TRIES:
                substitute = substitutes.get(sent.seed) or substitutes.setdefault(sent.seed, self._substitute(sent))
                for each in (ticket, *ticket.followers):
                    each.sent, each.tries = replace(substitute, design=each.request.design), each.tries + 1
                    self._send(each)
                ticket.followers = []
                continue
            untested = suspect and not (self.guilty or ticket.tested)
            if untested and self._experiment is None and self._experiments < MAX_EXPERIMENTS:
                self._experiments += 1
                self._experiment = self._test(sent)
                self._continue_experiment()
            ticket.settled = not (untested and self._experiment is not None)
            for follower in ticket.followers:
                self._send(follower)
            ticket.followers = []

    def _substitute(self, spoilt: Request) -> Request:
        """The same on random numbers that have worked, or failing that on new ones."""
        if good := [request for request in self._good if len(request.x) >= len(spoilt.x)]:
            chosen = good[self._rng.integers(len(good))]
            return replace(spoilt, x=chosen.x[: len(spoilt.x)], seed=chosen.seed)
        return replace(spoilt, x=self.problem.inputs.draw(len(spoilt.x), self._rng), seed=self._new_seed())

    def _new_seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _test(self, suspect: Request) -> Generator[list[_Ticket], None, bool]:
        """Yields the runs that it waits for, and returns whether the seed is to blame."""
        design, room = suspect.design, self._left.samples // 10
        if not room:
            return False
        others = [replace(self._good[-1], design=design, x=self._good[-1].x[:1])] if self._good else []
        inputs = self.problem.inputs
        others = others or [Request(design, inputs.draw(1, self._rng), self._new_seed()) for _ in range(SCOUTS)][:room]
        for requests, must_work in ((others, True), ([replace(suspect, x=suspect.x[:1])] * 2, False)):
            runs = [self._send(_Ticket(request, request)) for request in requests]
            yield runs
            if any(run.result is not None and not run.result.failed for run in runs) != must_work:
                return False
        return True

    def _continue_experiment(self) -> None:
        assert self._experiment is not None
        try:
            self._runs = next(self._experiment)
        except StopIteration as end:
            self._experiment, self.guilty = None, self.guilty or end.value
            for ticket in self._tickets:
                ticket.tested = True

    def _results(self, tickets: Sequence[_Ticket]) -> list[Evaluation]:
        results = [replace(t.result, seed=t.request.seed) if t.tries else t.result for t in tickets if t.result]
        if not self.guilty:
            return results
        shared: dict[int, int] = {}
        for result in results:
            shared[result.seed] = min(shared.get(result.seed, result.failures), result.failures)
        return [e if e.failed else replace(e, failures=e.failures - shared[e.seed]) for e in results]


def _key(item: Request | Evaluation) -> _Key:
    return item.design.tobytes(), item.seed, item.fidelity
