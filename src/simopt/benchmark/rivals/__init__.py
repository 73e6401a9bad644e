"""The optimisers that an informed user would pick instead, each run through its own package."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simopt.benchmark.contest import Score, score
from simopt.benchmark.rivals import solvers
from simopt.benchmark.rivals.answers import best_seen, best_smoothed
from simopt.benchmark.rivals.oracle import Oracle, Spent
from simopt.errors import require
from simopt.problem import Array
from simopt.run.threads import one_thread
from simopt.testbed.suite.groups import named_task
from simopt.testbed.suite.task import Task

LONG_RUN = 2_000
"""From this many designs on, a noisy problem is better spent on far fewer designs with more samples each."""
LONG_RUN_DESIGNS = (400, 100)
FEWER = (1, 3)
"""In other noisy problems, a rival takes as many designs as the budget allows, or a third as many."""
OTHER_MODE = {"Py-BOBYQA": [{"noise": False}], "DFO-LS": [{"noise": True}]}
"""Without noise, these try both of their modes: the one for noise restarts, and so can leave a valley."""
ANSWERS = 10
"""The times in a run at which its answer so far is worked out."""


@dataclass(frozen=True)
class Rival:
    solve: Callable[..., None]
    module: str
    package: str
    parameters: float = math.inf
    designs: float = math.inf
    """With ``parameters``, the largest problem that it enters, so that it ends in reasonable time."""
    takes: tuple[str, ...] = ()
    """Which it supports of: "constraints" on outputs, "known" constraints, "discrete" parameters, "open" bounds."""

    def enters(self, task: Task) -> bool:
        problem, space = task.problem, task.problem.space
        needs = {
            "constraints": bool(problem.constraints),
            "known": space.constrained,
            "discrete": space.discrete.any(),
            "open": not np.isfinite([space.low, space.high]).all(),
        }
        small = (problem.budget.designs or 0) <= self.designs and space.dimension <= self.parameters
        return small and all(feature in self.takes for feature, needed in needs.items() if needed)


RIVALS = {
    "lq-CMA-ES": Rival(solvers.lq_cma_es, "cma", "cma", takes=("open",)),
    "Py-BOBYQA": Rival(solvers.py_bobyqa, "pybobyqa", "Py-BOBYQA", takes=("open",)),
    "COBYQA": Rival(solvers.cobyqa, "scipy", "scipy", takes=("open", "constraints", "known")),
    "PyBADS": Rival(solvers.pybads, "pybads", "pybads", parameters=10, takes=("open",)),
    "Optuna GP": Rival(solvers.optuna_gp, "optuna", "optuna", 10, 100, takes=("constraints", "discrete")),
    "Optuna TPE": Rival(solvers.optuna_tpe, "optuna", "optuna", takes=("constraints", "discrete")),
    "DFO-LS": Rival(solvers.dfo_ls, "dfols", "DFO-LS", takes=("open",)),
}


def settings(rival: str, task: Task) -> list[dict[str, Any]]:
    """The arguments of ``play_rival`` to try: under noise, two numbers of samples per design."""
    if Oracle(task, 0).noisy:
        designs = task.problem.budget.designs or 0
        splits = [designs // each for each in LONG_RUN_DESIGNS] if designs >= LONG_RUN else FEWER
        return [{"fewer": fewer} for fewer in splits]
    return [{}, *OTHER_MODE.get(rival, [])]


def play_rival(rival: str, problem: str, seed: int, fewer: int = 1, **options: Any) -> dict[str, Score]:
    """One run, scored for two ways to take its answer: the package's ``own``, and a ``careful`` user's.

    A rival that stops with designs to spare starts again from a random point.
    """
    task, entry = named_task(problem), RIVALS[rival]
    require(entry.module, solvers.EXTRA)
    oracle, own = Oracle(task, seed, fewer), dict[int, Array]()

    def recommend(point: Array) -> None:
        own[len(oracle.seen)] = oracle.to_psi(np.ravel(point))

    began = time.process_time()
    with one_thread(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        with contextlib.suppress(Spent):
            entry.solve(oracle, oracle.start, recommend, **options)
            while oracle.left > 2 * (len(oracle.start) + 1):
                entry.solve(oracle, oracle.rng.random(len(oracle.start)), lambda point: None, **options)
        spent = {"seconds": time.process_time() - began, "designs": len(oracle.seen)}
        counts = [int(np.ceil(oracle.designs * step / ANSWERS)) for step in range(1, ANSWERS + 1)]
        seen = [best_seen(oracle, oracle.seen[:count]) for count in counts]
        answers = {
            "own": [
                own[max(told)] if (told := [at for at in own if at <= count]) else best
                for count, best in zip(counts, seen, strict=True)
            ],
            "careful": [best_smoothed(oracle, oracle.seen[:count]) for count in counts] if oracle.noisy else seen,
        }
    shares = np.arange(1, ANSWERS + 1) / ANSWERS
    return {
        way: score(
            task, list(zip(shares, path, strict=True)), path[-1], samples=len(oracle.seen) * oracle.samples, **spent
        )
        for way, path in answers.items()
    }
