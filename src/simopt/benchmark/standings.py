"""The scores of ``auto`` and its rivals on problems of the suite, kept so that only what has changed is run again."""

import functools
import hashlib
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from scipy.stats import gmean

import simopt
from simopt.benchmark.contest import Runs, Score, play_own
from simopt.benchmark.rivals import RIVALS, play_rival, settings
from simopt.benchmark.rivals.solvers import EXTRA
from simopt.benchmark.runner import Runner
from simopt.errors import require
from simopt.testbed.suite.groups import named_task

SEEDS = range(100, 109)
"""The seeds to report on. Tuning uses those from 0."""
SEARCH_CODE = ("methods", "problem", "run", "simulation")
"""The packages on which a run of ``auto`` depends."""


def mean_gap(scores: Sequence[Score]) -> float:
    return float(gmean([each["gap"] for each in scores]))


def label(name: str) -> str:
    """A problem's group and index, and its kind."""
    _, part, place = name.split("/", 2)
    return f"{place} ({named_task(name).problem.name.split(f'_{part}_')[0].replace('_', ' ')})"


def own_runs(runner: Runner, problems: Sequence[str], seeds: Sequence[int] = SEEDS, **given: Any) -> Runs:
    """``play_own`` with the ``given`` arguments. Stored scores are used only while the search's code is the same."""
    work = [{"problem": name, "seed": seed, "code": _code(), **given} for name in problems for seed in seeds]
    scores = iter(runner.map(_own, work))
    return {name: [next(scores) for _ in seeds] for name in problems}


def rival_runs(runner: Runner, rival: str, problems: Sequence[str], seeds: Sequence[int] = SEEDS) -> Runs:
    """On each problem that the rival enters, its best setting and way to answer: hindsight, in its favour."""
    require(RIVALS[rival].module, EXTRA)
    common = {"rival": rival, "version": metadata.version(RIVALS[rival].package)}
    tasks = {name: named_task(name) for name in problems}
    tried = {name: settings(rival, task) for name, task in tasks.items() if RIVALS[rival].enters(task)}
    work = [common | each | {"problem": name, "seed": seed} for name in tried for each in tried[name] for seed in seeds]
    results, best = iter(runner.map(_rival, work)), {}
    for name in tried:
        by_setting = [[next(results) for _ in seeds] for _ in tried[name]]
        best[name] = min(([run[way] for run in runs] for runs in by_setting for way in runs[0]), key=mean_gap)
    return best


def _own(code: str, **arguments: Any) -> Score:
    return play_own(**arguments)


def _rival(version: str, **arguments: Any) -> dict[str, Score]:
    return play_rival(**arguments)


@functools.cache
def _code() -> str:
    root = Path(simopt.__file__).parent
    files = sorted(path for package in SEARCH_CODE for path in (root / package).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
