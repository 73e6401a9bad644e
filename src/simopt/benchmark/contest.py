"""One entrant on one problem of the suite's groups, scored by the exact gap that it leaves."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simopt.problem import Array, Budget
from simopt.run.driver import drive, open_session
from simopt.run.methods import choose_method
from simopt.run.watchers import Progress, Watcher
from simopt.testbed.suite.groups import named_task
from simopt.testbed.suite.task import Task

SHARES = np.arange(1, 11) / 10
"""The shares of the budget at which a run's recommendation is scored, for data profiles."""
Score = dict[str, Any]
"""``gap``, ``feasible``, ``psi``, CPU ``seconds``, the ``designs`` and ``samples`` spent, and a gap at each share."""
Runs = dict[str, list[Score]]
"""A score for each seed, by problem."""


def score(task: Task, path: Sequence[tuple[float, Array | None]], psi: Array | None, **spent: float) -> Score:
    """``path`` has the share of the budget that was spent, and the design that was then recommended."""
    designs = [task.problem.space.start, *(design for _, design in path)]
    places = np.searchsorted([share for share, _ in path], SHARES[:-1] + 1e-9)
    return {
        "gap": task.gap(psi),
        "feasible": psi is not None and task.feasible(psi),
        "psi": None if psi is None else psi.tolist(),
        "curve": [*(task.gap(designs[place]) for place in places), task.gap(psi)],
        **spent,
    }


def data_profile(runs: Runs, tolerance: float) -> Array:
    """The share of the runs whose recommendation has a gap of at most ``tolerance``, at each of ``SHARES``."""
    return np.mean([np.array(each["curve"]) <= tolerance for scores in runs.values() for each in scores], axis=0)


class _Path(Watcher):
    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.points: list[tuple[float, Array]] = []

    def call_ended(self, progress: Progress) -> None:
        meter, budget = progress.meter, self.budget
        share = max(meter.samples / (budget.samples or np.inf), meter.designs / (budget.designs or np.inf))
        self.points.append((share, np.array(list(progress.params.values()))))


def play_own(
    problem: str,
    seed: int,
    method: str = "auto",
    policy: str | None = None,
    options: dict[str, Any] | None = None,
    times: float = 1,
    fidelities: bool = True,
) -> Score:
    """A run of one of simopt's methods as ``optimize`` makes it, with ``times`` the problem's budget."""
    task, chosen = named_task(problem), choose_method(method, policy)
    chosen = replace(chosen, options=chosen.options | (options or {}))
    posed = replace(task.problem, exact=None, optimum=None, fidelities=task.problem.fidelities if fidelities else ())
    assert posed.budget.samples and posed.budget.designs
    budget = Budget(round(times * posed.budget.samples), round(times * posed.budget.designs))
    chosen.search(posed, np.random.default_rng(0))  # so that imports are not timed
    began, session, path = time.process_time(), open_session(posed, budget, chosen, seed), _Path(budget)
    session.watchers.append(path)
    result = drive(session)
    seconds = time.process_time() - began
    return score(task, path.points, result.psi, seconds=seconds, designs=result.designs, samples=result.samples)
