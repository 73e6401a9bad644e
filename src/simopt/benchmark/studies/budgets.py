"""What ``auto`` makes of a larger budget, and of a cheap model of the simulator."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import gmean

from simopt.benchmark.contest import Score
from simopt.benchmark.rivals.oracle import Oracle
from simopt.benchmark.runner import Runner
from simopt.benchmark.standings import label, mean_gap, own_runs
from simopt.benchmark.summary import markdown
from simopt.testbed.suite.groups import GENERAL, named_task, task_names
from simopt.testbed.suite.task import FLOOR

ROOM = 4 * FLOOR
"""A gap at or below this has too little room to halve above the floor."""
MOST_TO_MULTIPLY = 120
"""Noisy problems with up to this many designs are run again with ten times their budget. Long runs get a tenth."""


def _median(scores: Sequence[Score]) -> float:
    return float(np.median([each["gap"] for each in scores]))


def _pace(scores: Sequence[Score]) -> str:
    """A search may spend a large budget on fewer designs than it allows, so those that it simulated are given."""
    seconds, designs = np.median([(each["seconds"], each["designs"]) for each in scores], axis=0)
    return f"{seconds:.1f} s of CPU time for {designs:.0f} designs ({1_000 * seconds / designs:.0f} ms each)"


def _tenfold(runner: Runner) -> str:
    body, falls, paces = [], [], []
    for name in (name for group in GENERAL for name in task_names("report", group)):
        task, long = named_task(name), "many_runs" in name
        designs = task.problem.budget.designs or 0
        if not Oracle(task, 0).noisy or task.problem.fidelities or (designs > MOST_TO_MULTIPLY and not long):
            continue
        less = (own_runs(runner, [name], times=0.1) if long else own_runs(runner, [name]))[name]
        if _median(less) > ROOM:
            more = (own_runs(runner, [name]) if long else own_runs(runner, [name], times=10))[name]
            falls.append(_median(more) / _median(less))
            figures = (f"{value:.2g}" for value in (_median(less), _median(more), falls[-1]))
            body.append([label(name), f"{designs // 10 if long else designs:,}", *figures])
            if long:
                paces.append(
                    f"{label(name)} takes {_pace(less)} with a tenth of its budget, and {_pace(more)} with all."
                )
    header = ["problem", "designs", "median gap", "with ten times the budget", "ratio"]
    verdict = f"The gap at least halves on {np.sum(np.array(falls) <= 0.5)} of {len(falls)} problems."
    verdict += f" The geometric mean of the ratios is {gmean(falls):.2f}."
    return "\n\n".join([markdown(header, body), verdict, "\n".join(paces)])


def _fidelities(runner: Runner) -> str:
    names = task_names("report", "fidelities")
    alone, whole, half = (own_runs(runner, names, **given) for given in ({"fidelities": False}, {}, {"times": 0.5}))
    body = []
    for name in names:
        without = mean_gap(alone[name])
        body.append(
            [label(name), f"{without:.2g}", *(f"{mean_gap(side[name]) / without:.2f}" for side in (whole, half))]
        )
    return markdown(
        ["problem", "gap without the model", "with it / without", "with it, at half the cost / without"], body
    )


def budgets(runner: Runner) -> str:
    return f"{_tenfold(runner)}\n\n{_fidelities(runner)}"
