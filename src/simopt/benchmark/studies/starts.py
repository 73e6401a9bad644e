"""Whether any method returns a design that is worse than its start, on the basic suite's reporting part."""

import numpy as np

from simopt.benchmark.runner import Runner
from simopt.benchmark.summary import grouped, markdown
from simopt.benchmark.trial import Trial
from simopt.problem import Problem
from simopt.run.methods import METHODS
from simopt.simulation.bench import Bench
from simopt.simulation.records import Request
from simopt.testbed import built_in
from simopt.testbed.suite import KINDS

DESIGNS = 40
"""A small budget, with which a method has most chance to end worse than it began."""
PROBLEMS = range(len(KINDS), 3 * len(KINDS))
"""Two of each kind, with 4 to 12 parameters that matter."""
SLOW = ("lgso", "trust_region", "bock", "constrained_bo", "guided_es", "lax")
"""The beginnings of the names of methods that fit a network or a BoTorch model."""
SLOW_PROBLEMS = PROBLEMS[::7]
LEFT_OUT = ("mf_scout", "random_walk")
"""One needs a cheap model, and the other simulates nothing."""
SAMPLES = 5_000
"""From which the noise at the start is measured."""


def _per_design(problem: Problem) -> int:
    assert problem.budget.samples and problem.budget.designs
    return problem.budget.samples // problem.budget.designs


def _noise(problem: Problem) -> float:
    """The standard error of the start's mean, at the budget's samples per design."""
    request = Request(np.zeros(problem.space.dimension), problem.inputs.draw(SAMPLES, np.random.default_rng(0)), 0)
    return float(Bench(problem).evaluate([request])[0].losses.std() / np.sqrt(_per_design(problem)))


def starts(runner: Runner) -> str:
    problems = {f"suite/report/{index}": built_in(f"suite/report/{index}").member(0) for index in PROBLEMS}
    noises, body = {name: _noise(problem) for name, problem in problems.items()}, []
    for method in (name for name in METHODS if name not in LEFT_OUT):
        names = [f"suite/report/{index}" for index in (SLOW_PROBLEMS if method.startswith(SLOW) else PROBLEMS)]
        policy = "general" if method == "policy" else None
        trials = [
            Trial(
                name,
                method,
                "metered",
                0,
                policy=policy,
                samples=DESIGNS * _per_design(problems[name]),
                designs=DESIGNS,
            )
            for name in names
        ]
        # A record's curve begins with the start's exact value.
        rises = {name: run.value - run.curve[0][3] for (name, _), (run,) in grouped(runner.trials(trials)).items()}
        counts = (sum(rise < 0 for rise in rises.values()), sum(rise > 0 for rise in rises.values()))
        body.append([method, len(rises), *counts, sum(rise > noises[name] for name, rise in rises.items())])
    return markdown(["method", "runs", "better than the start", "worse", "worse by more than the noise"], body)
