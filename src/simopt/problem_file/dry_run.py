"""The few runs of ``simopt check``: the start, repeats of it, and a step in each parameter."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simopt.errors import OutputError
from simopt.problem import Array, Problem, Space
from simopt.simulation.call import Call, new_layouts
from simopt.simulation.command import Command, Values
from simopt.simulation.execution import run_jobs
from simopt.simulation.outputs import Failure
from simopt.simulation.records import Evaluation, Request

SMALL_SEED = 30_000
"""Below the limits of 16-bit seeds and of RANMAR's, which are the tightest in use."""
REPEATS = 4
"""Runs with other random numbers. With the first, they give the noise within a factor of about two."""
MAX_BATCH = 200
"""Samples in a run of a simulator that gives many. They give the noise within about 10%."""
_SEEDS_TRIED = 100


@dataclass(frozen=True)
class Trial:
    """One run: what the simulator returned, and what the problem makes of it."""

    request: Request
    output: Any
    evaluation: Evaluation
    seconds: float
    error: str | None

    @property
    def worked(self) -> bool:
        return not self.evaluation.failed

    def differs(self, other: "Trial") -> Any:
        """For each column of the outputs, whether it is not the same as in ``other``."""
        ours, theirs = self.evaluation.y, other.evaluation.y
        return (ours != theirs).any(axis=0) if ours.shape == theirs.shape else np.ones(ours.shape[1], dtype=bool)


@dataclass
class DryRun:
    """The runs and their roles. Each role is empty until its runs have been made.

    Attributes:
        problem: With ``max_seed`` lowered, if ``refused_seed`` shows that it must be.
        first: The first run at the start that worked, or else the first that failed. It has one sample.
        base: The run at the start that others are compared with.
        again: ``base`` once more.
        reseeded: ``base`` with the same inputs and another seed.
        fresh: ``base`` with other inputs and seeds.
        moved: ``base`` with a step in one parameter, by its name.
        cheaper: ``base`` on each cheaper model.
        refused_seed: A run that failed for a large seed alone.
    """

    problem: Problem
    pool: Executor | None
    most_runs: int
    on_run: Callable[[], Any] = lambda: None
    trials: list[Trial] = field(default_factory=list)
    first: Trial | None = None
    base: Trial | None = None
    again: Trial | None = None
    reseeded: Trial | None = None
    fresh: list[Trial] = field(default_factory=list)
    moved: dict[str, Trial] = field(default_factory=dict)
    cheaper: list[Trial] = field(default_factory=list)
    refused_seed: Trial | None = None

    def __post_init__(self) -> None:
        self.layouts = new_layouts(self.problem)
        self._rng = np.random.default_rng(0)
        requests = [self._request(1) for _ in range(_SEEDS_TRIED)]
        if self.command:  # the largest seeds first: they show a program's limit at once
            requests.sort(key=lambda request: -int(self.values(request)["seed"]))
        self.opening = requests[:3]

    @property
    def command(self) -> Command | None:
        return self.problem.simulator if isinstance(self.problem.simulator, Command) else None

    def values(self, request: Request) -> Values:
        """What the command's placeholders become in a request's first run."""
        assert self.command
        job = Call(self.problem, new_layouts(self.problem), [request]).jobs()[0]
        return self.command.values(job.psi, job.x, job.rng)

    def begin(self) -> None:
        """Run the start. If that fails, find out whether another seed works."""
        self.first = failed = self._run(self.opening[:1])[0]
        command = self.command
        if failed.worked or (command and "seed" not in command.used and not self.problem.inputs.names):
            return
        if command and "seed" in command.used and command.max_seed > SMALL_SEED and self._left >= 3:
            usual, small = self.problem, replace(self.problem, simulator=replace(command, max_seed=SMALL_SEED))
            self.problem = small
            if (works := self._run(self.opening[:1])[0]).worked and self._run(self.opening[1:2])[0].worked:
                self.problem = usual
                if not self._run(self.opening[1:2])[0].worked:
                    self.problem, self.first, self.refused_seed = small, works, failed
                    return
            self.problem = usual
        if self._left:
            self.first = next((trial for trial in self._run(self.opening[2:]) if trial.worked), failed)

    def vary(self) -> None:
        """Make the other runs, the most telling first, as far as the limit on runs allows."""
        assert self.first and self.first.worked
        self.base = self.first
        if not self.layouts[0].single and self._left:
            share = (self.problem.budget.samples or 100 * MAX_BATCH) // 100
            self.base = self._run([self._request(min(max(share, 2), MAX_BATCH, self.problem.chunk))])[0]
        if not self.base.worked:
            return
        base, space = self.base.request, self.problem.space
        samples, has_inputs = len(base.x), bool(self.problem.inputs.names)
        fresh = [("fresh", self._request(samples)) for _ in range(REPEATS if samples == 1 else 1)]
        steps = ((parameter.name, _step(space, index)) for index, parameter in enumerate(space.varying))
        plan = [
            ("again", base),
            *([("reseeded", replace(base, seed=base.seed + 1))] if has_inputs else []),
            *fresh[:2],
            *(("cheaper", replace(base, fidelity=level + 1)) for level in range(len(self.problem.fidelities))),
            *((f"moved {name}", replace(base, design=design)) for name, design in steps if design is not None),
            *fresh[2:],
        ][: self._left]
        for (role, _), trial in zip(plan, self._run([request for _, request in plan]), strict=True):
            if role.startswith("moved "):
                self.moved[role.removeprefix("moved ")] = trial
            elif role in ("again", "reseeded"):
                setattr(self, role, trial)
            else:
                getattr(self, role).append(trial)
        if not has_inputs:
            self.reseeded = next((t for t in self.fresh if t.worked and t.differs(self.base).any()), None)
            self.reseeded = self.reseeded or next(iter(self.fresh), None)

    @property
    def _left(self) -> int:
        return max(self.most_runs - len(self.trials), 0)

    def _request(self, samples: int) -> Request:
        start = np.zeros(self.problem.space.dimension)
        return Request(start, self.problem.inputs.draw(samples, self._rng), int(self._rng.integers(2**31 - 1)))

    def _run(self, requests: Sequence[Request]) -> list[Trial]:
        call = Call(self.problem, self.layouts, requests)
        outputs: dict[int, Any] = {}
        while jobs := call.jobs():
            for job, output, seconds in run_jobs(self.problem, jobs, self.pool):
                outputs.setdefault(Call.place(job)[0], output)
                try:
                    call.accept(job, output, seconds)
                except OutputError as unreadable:  # this would end an optimisation; here it is a finding
                    call.accept(job, Failure(str(unreadable)), seconds)
                self.on_run()
        trials = []
        for position, (request, evaluation) in enumerate(zip(requests, call.evaluations(), strict=True)):
            outcomes = [outcome for (place, _), outcome in sorted(call.outcomes.items()) if place == position]
            error = next((outcome.error for outcome in outcomes if outcome.error), None)
            if evaluation.failures and not error:
                error = "The objective or a constraint is NaN or infinite for these outputs."
            trials.append(Trial(request, outputs[position], evaluation, sum(o.seconds for o in outcomes), error))
        self.trials += trials
        return trials


def _step(space: Space, index: int) -> Array | None:
    """A valid design one step from the start in one coordinate, or as near to that as the constraints allow."""
    direction = np.eye(space.dimension)[index]
    candidates = [space.round(size * direction) for size in (1, -1, 0.25, -0.25)]
    if space.discrete[index]:
        candidates += [space.shift(0 * direction, sign * direction.astype(int)) for sign in (1, -1)]
    candidates = [design for design in candidates if design[index]]
    whole = [design for design in candidates if abs(design[index]) > 0.2 and space.contains(design)]
    return whole[0] if whole else next((d for d in map(space.snap, candidates) if d[index]), None)
