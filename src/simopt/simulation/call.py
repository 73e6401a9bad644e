"""One call: requests split into jobs, and their outcomes joined into evaluations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from simopt.problem import Array, Problem
from simopt.simulation.outputs import Layout
from simopt.simulation.records import Evaluation, Job, Outcome, Request


def new_layouts(problem: Problem) -> list[Layout]:
    """A layout for each fidelity, to be shared by all the calls of a run."""
    return [Layout(problem.outputs) for _ in range(len(problem.fidelities) + 1)]


class Call:
    """The bookkeeping of one batch of requests.

    The split into jobs, and each job's seed, follow from the requests alone, so the evaluations do not depend
    on who runs the jobs or in what order. While the form of the output is unknown, each request first runs a
    single sample: a simulator that gives one number per run is then never handed more.
    """

    def __init__(self, problem: Problem, layouts: list[Layout], requests: Sequence[Request], number: int = 0):
        self.problem, self.layouts, self.requests, self.number = problem, layouts, list(requests), number
        self.outcomes: dict[tuple[int, int], Outcome] = {}
        """By the position of the request and the offset of the job's first sample in it."""
        self._probing = [layout.single is None for layout in layouts]

    def jobs(self) -> list[Job]:
        """The jobs that can run now. When there are none, the call is complete."""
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
                parts += [(position, offset, size) for offset in offsets if (position, offset) not in self.outcomes]
        return parts

    def _job(self, position: int, offset: int, size: int) -> Job:
        request, space = self.requests[position], self.problem.space
        psi = space.to_psi(request.design)
        seed = int(np.random.SeedSequence([request.seed, offset]).generate_state(1)[0] >> 1)
        x = request.x[offset : offset + size].copy()
        return Job(f"{self.number}.{position}.{offset}", psi, space.named(psi), x, seed, request.fidelity)

    @staticmethod
    def place(job: Job) -> tuple[int, int]:
        """The job's key in ``outcomes``."""
        _, position, offset = job.id.split(".")
        return int(position), int(offset)

    def accept(self, job: Job, output: Any, seconds: float = 0.0) -> Outcome:
        """Check what the job's run returned, or its ``Failure``, and keep it."""
        outcome = self.layouts[job.fidelity].accept(output, job.samples, seconds)
        self.keep(self.place(job), outcome)
        return outcome

    def keep(self, place: tuple[int, int], outcome: Outcome) -> None:
        self.outcomes[place] = outcome
        self.layouts[self.requests[place[0]].fidelity].learn(outcome)

    def evaluations(self) -> list[Evaluation]:
        """One for each request, from the jobs that have ended."""
        parts: list[list[tuple[int, Outcome]]] = [[] for _ in self.requests]
        for position, offset in sorted(self.outcomes):
            parts[position].append((offset, self.outcomes[position, offset]))
        return [self._join(request, part) for request, part in zip(self.requests, parts, strict=True)]

    def _join(self, request: Request, parts: list[tuple[int, Outcome]]) -> Evaluation:
        width = len(self.layouts[request.fidelity].names or ())
        xs = [request.x[:0]]
        ys: list[Array] = [np.empty((0, width))]
        for offset, outcome in parts:
            xs.append(request.x[offset : offset + len(outcome.y)])
            ys.append(outcome.y if outcome.y.size else np.full((len(outcome.y), width), np.nan))
        ran = Request(request.design, np.concatenate(xs), request.seed, request.fidelity)
        return Evaluation.of(self.problem, ran, np.concatenate(ys))

    @property
    def first_error(self) -> str | None:
        return next(
            (self.outcomes[place].error for place in sorted(self.outcomes) if self.outcomes[place].error),
            None,
        )
