"""Scores of ``auto`` on the tuning part, for work on the search: ``python -m simopt.benchmark.tuning few_runs``."""

import argparse
import json

import numpy as np
from scipy.stats import gmean

from simopt.benchmark.contest import play_own
from simopt.testbed.suite.groups import GROUPS, named_task, task_names


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Print the gaps that auto leaves on the suite's tuning part.")
    parser.add_argument("groups", nargs="+", metavar="GROUP[/INDEX]", help=f"from: {', '.join(GROUPS)}")
    parser.add_argument("--seeds", type=int, default=3, help="runs on each problem (default: 3)")
    parser.add_argument("--laps", type=int, default=1, help="problems of each kind (default: 1)")
    parser.add_argument("--times", type=float, default=1, help="multiplies the budgets")
    parser.add_argument("--options", type=json.loads, help="for the search's constructor, as JSON")
    parser.add_argument("--policy", help="a checkpoint, or `general`")
    parser.add_argument("--no_fidelities", action="store_true", help="hide the cheap models")
    given = parser.parse_args(arguments)
    settings = {"policy": given.policy, "options": given.options, "times": given.times}
    for group in given.groups:
        means = []
        for name in [f"suite/tune/{group}"] if "/" in group else task_names("tune", group, given.laps):
            runs = [play_own(name, seed, fidelities=not given.no_fidelities, **settings) for seed in range(given.seeds)]
            means.append(gmean([run["gap"] for run in runs]))
            gaps = " ".join(f"{run['gap']:.2g}" if run["feasible"] else "infeasible" for run in runs)
            seconds = np.mean([run["seconds"] for run in runs])
            print(
                f"{name:28} {named_task(name).problem.name:26} {means[-1]:<8.3g} {seconds:5.1f} s  {gaps}", flush=True
            )
        print(f"{group}: {gmean(means):.3g}", flush=True)


if __name__ == "__main__":
    main()
