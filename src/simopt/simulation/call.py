"""One call: requests split into jobs, and their outcomes joined into evaluations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from simopt.problem import Array, Problem
from simopt.simulation.outputs import Layout
from simopt.simulation.records import Evaluation, Job, Outcome, Request, join_errors


def new_layouts(problem: Problem) -> list[Layout]:
    """A layout for each fidelity, to be shared by all the calls of a run."""
    return [Layout(problem.outputs, problem.derived, problem.grids) for _ in range(len(problem.fidelities) + 1)]


class Call:
    """The bookkeeping of one batch of requests.

    The split into jobs, and each job's seed, follow from the requests alone, so the evaluations do not depend
    on who runs the jobs or in what order. While the form of the output is unknown, each request first runs a
    single sample: a simulator that gives one number per run is then never handed more.
    """

    def __init__(
        self, problem: Problem, layouts: list[Layout], requests: Sequence[Request], number: int = 0, plan: Any = None
    ) -> None:
        self.problem, self.layouts, self.requests = problem, layouts, list(requests)
        self.number, self.plan = number, plan
        self.outcomes: dict[tuple[int, int], Outcome] = {}
        """By the position of the request and the offset of the job's first sample in it."""
        self._offsets: list[list[int]] = [[] for _ in self.requests]
        self._done = [0] * len(self.requests)
        self._evaluations: dict[int, Evaluation] = {}
        self._psi: dict[int, Array] = {}
        self._probing = [layout.single is None for layout in layouts]

    def jobs(self) -> list[Job]:
        """The jobs that can run now. When there are none, the call is complete."""
        if all(map(self.has_all, range(len(self.requests)))):
            return []
        probes = [
            (position, 0, 1)
            for position, request in enumerate(self.requests)
            if self._probing[request.fidelity] and (position, 0) not in self.outcomes
        ]
        return [self._job(*part) for part in probes or self._parts()]

    def _parts(self) -> list[tuple[int, int, int]]:
        parts = []
        for position, request in enumerate(self.requests):
            single = self.layouts[request.fidelity].single
            if single is not None:
                size = 1 if single else self.problem.chunk
                offsets = range(int(self._probing[request.fidelity]), len(request.x), size)
                covered = np.zeros(len(request.x), dtype=bool)  # by size too: a layout can turn out to be single
                for offset in self._offsets[position]:
                    covered[offset : offset + len(self.outcomes[position, offset].y)] = True
                parts += [(position, offset, size) for offset in offsets if not covered[offset]]
        return parts

    def _job(self, position: int, offset: int, size: int) -> Job:
        request, space = self.requests[position], self.problem.space
        if position not in self._psi:
            self._psi[position] = space.to_psi(request.design)
        psi = self._psi[position].copy()
        seed = int(np.random.SeedSequence([request.seed, offset]).generate_state(1)[0] >> 1)
        if self.problem.max_seed is not None:
            seed = 1 + seed % self.problem.max_seed
        x = request.x[offset : offset + size].copy()
        return Job(f"{self.number}.{position}.{offset}", psi, space.named(psi), x, seed, request.fidelity)

    @staticmethod
    def number_of(job: Job) -> int:
        """The number of the job's call."""
        return int(job.id.partition(".")[0])

    @staticmethod
    def place(job: Job) -> tuple[int, int]:
        """The job's key in ``outcomes``."""
        _, position, offset = job.id.split(".")
        return int(position), int(offset)

    def accept(self, job: Job, output: Any, seconds: float = 0.0) -> Outcome:
        """Check what the job's run returned, or its ``Failure``, and keep it."""
        outcome = self.layouts[job.fidelity].accept(output, job.samples, seconds, job.psi)
        self.keep(self.place(job), outcome)
        return outcome

    def keep(self, place: tuple[int, int], outcome: Outcome) -> None:
        position, offset = place
        self.outcomes[place] = outcome
        self._offsets[position].append(offset)
        self._done[position] += len(outcome.y)
        self._evaluations.pop(position, None)
        self.layouts[self.requests[position].fidelity].learn(outcome)

    def has_all(self, position: int) -> bool:
        """Whether every sample of a request has an outcome."""
        return self._done[position] == len(self.requests[position].x)

    def pending(self) -> list[Request]:
        """The requests that still lack some."""
        return [request for request, done in zip(self.requests, self._done, strict=True) if done < len(request.x)]

    def evaluation(self, position: int) -> Evaluation:
        """Of one request, from its jobs that have ended."""
        if position not in self._evaluations:
            parts = [(offset, self.outcomes[position, offset]) for offset in sorted(self._offsets[position])]
            self._evaluations[position] = self._join(self.requests[position], parts)
        return self._evaluations[position]

    def evaluations(self) -> list[Evaluation]:
        return [self.evaluation(position) for position in range(len(self.requests))]

    def _join(self, request: Request, parts: list[tuple[int, Outcome]]) -> Evaluation:
        width = len(self.layouts[request.fidelity].names or ())
        xs = [request.x[:0]]
        ys: list[Array] = [np.empty((0, width))]
        for offset, outcome in parts:
            xs.append(request.x[offset : offset + len(outcome.y)])
            ys.append(outcome.y if outcome.y.size else np.full((len(outcome.y), width), np.nan))
        ran = Request(request.design, np.concatenate(xs), request.seed, request.fidelity)
        return Evaluation.of(
            self.problem, ran, np.concatenate(ys), join_errors([outcome for _, outcome in parts], width)
        )

    @property
    def first_error(self) -> str | None:
        return next(
            (self.outcomes[place].error for place in sorted(self.outcomes) if self.outcomes[place].error),
            None,
        )
