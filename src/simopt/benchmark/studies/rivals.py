"""``auto`` against the strongest rivals, on the reporting part of the suite's groups."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.stats import gmean

from simopt.benchmark.contest import Runs
from simopt.benchmark.plots import save_data_profiles
from simopt.benchmark.runner import Runner
from simopt.benchmark.standings import label, mean_gap, own_runs, rival_runs
from simopt.benchmark.summary import markdown, mean_and_error
from simopt.testbed.suite.groups import GENERAL, named_task, task_names

GENERALISTS = ("lq-CMA-ES", "Py-BOBYQA", "COBYQA", "PyBADS", "Optuna GP")
SPECIALISTS = {
    "mixed": ("Optuna TPE", "Optuna GP"),
    "known_constraints": ("COBYQA",),
    "calibration": ("DFO-LS",),
    "noisy_calibration": ("DFO-LS",),
}
Gaps = Mapping[str, float]
"""The geometric mean of the gap over the seeds, by problem."""


def gaps(runs: Runs) -> Gaps:
    return {name: mean_gap(scores) for name, scores in runs.items()}


def ratios(ours: Gaps, theirs: Gaps, problems: Iterable[str]) -> list[float]:
    """``auto``'s gap over the rival's, on those of ``problems`` that the rival entered."""
    return [ours[name] / theirs[name] for name in problems if name in theirs]


def best_of_each(rivals: Mapping[str, Gaps]) -> Gaps:
    """Each problem's best rival, picked in hindsight."""
    names = {name for each in rivals.values() for name in each}
    return {name: min(each[name] for each in rivals.values() if name in each) for name in names}


def by_group(ours: Gaps, rivals: Mapping[str, Gaps], groups: Mapping[str, Sequence[str]]) -> str:
    """Geometric means of the ratios. A rival that entered only some of a group has their number in brackets."""

    def cell(theirs: Gaps, problems: Sequence[str]) -> str:
        found = ratios(ours, theirs, problems)
        return f"{gmean(found):.2f}" + (f" ({len(found)})" if len(found) < len(problems) else "") if found else ""

    columns = [*rivals.values(), best_of_each(rivals)]
    body = [
        [group.replace("_", " "), len(names), f"{gmean([ours[name] for name in names]):.2g}"]
        + [cell(column, names) for column in columns]
        for group, names in groups.items()
    ]
    return markdown(["group", "problems", "auto's gap", *rivals, "best of each problem"], body)


def by_problem(ours: Gaps, rivals: Mapping[str, Gaps]) -> str:
    body = []
    for name in ours:
        problem = named_task(name).problem
        cells = [f"{each[name]:.2g}" if name in each else "" for each in (ours, *rivals.values())]
        body.append([label(name), problem.space.dimension, f"{problem.budget.designs:,}", *cells])
    return markdown(["problem", "parameters", "designs", "auto", *rivals], body)


def _tally(ours: Gaps, rivals: Mapping[str, Gaps]) -> str:
    body = []
    for name, theirs in {**rivals, "best of each problem": best_of_each(rivals)}.items():
        found = np.array(ratios(ours, theirs, ours))
        error, outcomes = mean_and_error(np.log(found))[1], np.sign(np.log(found).round(6))
        body.append([name, f"{gmean(found):.2f}", f"{error:.2f}", *(np.sum(outcomes == each) for each in (-1, 0, 1))])
    return markdown(["rival", "auto's gap / rival's", "standard error of its logarithm", "won", "tied", "lost"], body)


def _profiles(entrants: Mapping[str, Runs], title: str, members: Sequence[str]) -> dict[str, dict[str, Runs]]:
    """A row of the picture: the problems that all the ``members`` entered."""
    shared = [name for name in entrants["auto"] if all(name in entrants[member] for member in members)]
    rows = {member: {name: entrants[member][name] for name in shared} for member in ("auto", *members)}
    return {f"{len(shared)} {title}": rows}


def rivals(runner: Runner) -> str:
    groups = {group: task_names("report", group) for group in GENERAL}
    problems = [name for names in groups.values() for name in names]
    runs = {rival: rival_runs(runner, rival, problems) for rival in GENERALISTS}
    own = own_runs(runner, problems)
    ours, theirs = gaps(own), {rival: gaps(each) for rival, each in runs.items()}
    seconds = [
        np.mean([each["seconds"] for name in groups["few_runs"] for each in side[name]])
        for side in (own, runs["Optuna GP"])
    ]
    scores = [each for name in groups["constrained"] for each in own[name]]
    parts = [
        _tally(ours, theirs),
        by_group(ours, theirs, groups),
        by_problem(ours, theirs),
        f"On the few-runs group, a run takes {seconds[0]:.2g} s of CPU time with auto and {seconds[1]:.2g} s with "
        f"Optuna's GPSampler, a ratio of {seconds[0] / seconds[1]:.2f}. On the constrained group, "
        f"{sum(not each['feasible'] for each in scores)} of auto's {len(scores)} answers are infeasible.",
    ]
    if runner.folder:
        entrants, path = {"auto": own} | runs, runner.folder / "data-profiles.png"
        small = _profiles(entrants, "problems with up to 100 designs", GENERALISTS)
        save_data_profiles(small | _profiles(entrants, "problems of every budget", GENERALISTS[:-1]), path)
        parts.append(f"The data profiles are in {path}.")
    return "\n\n".join(parts)


def specialists(runner: Runner) -> str:
    """The groups for which other packages are the usual choice."""
    groups = {group: task_names("report", group) for group in SPECIALISTS}
    theirs: dict[str, dict[str, float]] = {}
    for group, names in groups.items():
        for rival in SPECIALISTS[group]:
            theirs.setdefault(rival, {}).update(gaps(rival_runs(runner, rival, names)))
    ours = gaps(own_runs(runner, [name for names in groups.values() for name in names]))
    return "\n\n".join([by_group(ours, theirs, groups), by_problem(ours, theirs)])
