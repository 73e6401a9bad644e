"""One method on one problem with one seed, under either protocol."""

import math
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from simopt.policy.episode import Ending, Episode, Rules
from simopt.problem import Problem
from simopt.problem_file import open_family
from simopt.run.driver import drive, open_session
from simopt.run.history import Kind
from simopt.run.methods import Method, choose_method
from simopt.run.result import Result
from simopt.run.threads import one_thread
from simopt.run.watchers import Progress, Watcher
from simopt.simulation.bench import Bench
from simopt.simulation.records import Request

PROTOCOLS = ("paper", "metered")


@dataclass(frozen=True)
class Trial:
    """Everything that decides a record, as JSON values.

    ``problem_options`` go to the built-in problem and ``options`` to the method. ``samples`` and ``designs``
    replace the problem's budget under the metered protocol, and ``calls`` is L under the paper protocol.
    """

    problem: str
    method: str
    protocol: str
    seed: int
    label: str = ""
    policy: str | None = None
    problem_options: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    samples: int | None = None
    designs: int | None = None
    calls: int = Rules.calls

    @property
    def name(self) -> str:
        return self.label or self.method

    def open(self) -> tuple[Problem, Method]:
        problem = open_family(self.problem, **self.problem_options).member(self.seed)
        method = choose_method(self.method, self.policy)
        oracle = {"patience": None} if method.name == "policy" and self.protocol == "paper" else {}
        return problem, replace(method, options=method.options | oracle | self.options)


@dataclass(frozen=True)
class Record:
    """What a trial gave. Values have the user's sign, and are exact if the problem has an exact value."""

    solved: bool
    calls: int
    samples: int
    designs: int
    value: float
    """Of the last design under the paper protocol, and of the returned one under the metered protocol."""
    seconds: float
    """CPU time."""
    feasible: bool
    psi: list[float]
    gap: float | None
    maximize: bool
    curve: list[list[float]]
    """Calls, samples, samples of the real simulator, and value: at the start and after each call."""
    cost_to_target: int | None
    """The real simulator's samples when the target was first met."""
    training_samples: int = 0


def run_trial(trial: Trial) -> dict[str, Any]:
    """A ``Record`` as a dict."""
    problem, method = trial.open()
    method.search(problem, np.random.default_rng(0))  # so that imports are not timed
    record = _paper(trial, problem, method) if trial.protocol == "paper" else _metered(trial, problem, method)
    policy, trained = method.options.get("policy"), method.options.get("trained", True)
    return asdict(replace(record, training_samples=policy.training_samples if policy and trained else 0))


@one_thread()
def _paper(trial: Trial, problem: Problem, method: Method) -> Record:
    rng, began, sign = np.random.default_rng([trial.seed, 0]), time.process_time(), problem.objective.sign
    episode = Episode(problem, method.search(problem, rng), Rules(calls=trial.calls), rng)
    meter, curve = episode.meter, [[0, 0, 0, _value(problem, problem.space.start)]]
    while episode.ending is None:
        episode.step()
        point = [episode.calls, meter.samples, meter.real_samples, sign * episode.values[-1]]
        if episode.called[-1]:
            curve.append(point)
        elif episode.calls and sign * point[3] < sign * curve[-1][3]:  # the best that this call bought
            curve[-1] = point
    seconds, solved = time.process_time() - began, episode.ending is Ending.SOLVED
    psi, feasible = problem.space.to_psi(episode.path[-1]), math.isfinite(episode.values[-1])
    value = sign * episode.values[-1] if feasible else _value(problem, psi)
    spent = episode.calls, meter.samples, meter.designs
    return Record(
        solved,
        *spent,
        value,
        seconds,
        feasible,
        psi.tolist(),
        gap_of(problem, psi),
        sign < 0,
        curve,
        meter.real_samples if solved else None,
    )


class _Path(Watcher):
    def __init__(self) -> None:
        self.points: list[tuple[int, int, Any, float | None]] = []

    def call_ended(self, progress: Progress) -> None:
        psi = np.array(list(progress.params.values()))
        self.points.append((progress.meter.samples, progress.meter.real_samples, psi, progress.estimate))


def _metered(trial: Trial, problem: Problem, method: Method) -> Record:
    """A run as ``optimize`` makes it, scored afterwards."""
    limits = {name: limit for name in ("samples", "designs") if (limit := getattr(trial, name))}
    session, path = open_session(problem, replace(problem.budget, **limits), method, trial.seed), _Path()
    session.watchers.append(path)
    began = time.process_time()
    result = drive(session)
    seconds, sign = time.process_time() - began, problem.objective.sign
    curve = [[0, 0, 0, _value(problem, problem.space.start)]]
    target, reached = problem.paper_target if problem.target is None else problem.target, None
    for step, (samples, real, psi, estimate) in zip(session.history.steps, path.points, strict=False):
        if step.plan.kind is Kind.SEARCH:
            curve.append([len(curve), samples, real, _value(problem, psi, estimate)])
            if reached is None and target is not None and sign * curve[-1][3] <= sign * target:
                reached = real if _feasible(problem, psi, result) else None
    value = _value(problem, result.psi, result.value)
    solved = target is not None and result.feasible and sign * value <= sign * target
    spent = result.calls, result.samples, result.designs
    return Record(
        solved,
        *spent,
        value,
        seconds,
        result.feasible,
        result.psi.tolist(),
        gap_of(problem, result.psi),
        sign < 0,
        curve,
        reached or (result.samples if solved else None),
    )


def _feasible(problem: Problem, psi: Any, result: Result) -> bool:
    """Whether a design on the way met the constraints. Only a built-in problem is simulated to find out."""
    if not problem.constraints or problem.exact is None:
        return result.feasible
    request = Request(problem.space.to_design(psi), problem.inputs.draw(1, np.random.default_rng(0)), 0)
    return Bench(problem).evaluate([request])[0].violation == 0


def _value(problem: Problem, psi: Any, otherwise: float | None = None) -> float:
    if problem.exact is not None:
        return problem.exact(psi)
    return math.nan if otherwise is None else otherwise


def gap_of(problem: Problem, psi: Any) -> float | None:
    """The share of the start's distance from the optimal value that is left at ``psi``, if that value is known."""
    if problem.exact is None or problem.optimum is None:
        return None
    return abs(problem.exact(psi) - problem.optimum) / abs(problem.exact(problem.space.start) - problem.optimum)
