"""``optimize``: one metered run."""

import contextlib
import itertools
import json
import sys
from dataclasses import replace
from pathlib import Path

from simopt import testbed
from simopt.cli.options import Parser, count, positive, problem_options
from simopt.problem import Problem
from simopt.problem_file import open_family
from simopt.run.driver import drive, open_session
from simopt.run.methods import METHODS, choose_method
from simopt.run.result import UNUSABLE, Result, to_json


def main(command: str, arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)
    with contextlib.redirect_stdout(sys.stderr):  # standard output is the result's alone
        family = open_family(options.problem or options.config, **problem_options(options))
        problem = family.member(options.seed)
        limits = {name: getattr(options, name) for name in ("samples", "designs", "seconds")}
        budget = replace(problem.budget, **{name: limit for name, limit in limits.items() if limit is not None})
        method = choose_method(options.method, options.policy)
        folder, workers = options.run_dir, options.workers
        if not testbed.is_built_in(options.problem):  # a user's simulator is dear, and may crash
            folder = folder or _new_folder(problem)
            workers = 1 if workers is None and not options.scheduler else workers
        with contextlib.ExitStack() as stack:
            executor = None
            if options.scheduler:
                from simopt.simulation.workers import dask_executor

                executor = stack.enter_context(dask_executor(options.scheduler))
            session = open_session(
                problem, budget, method, options.seed, folder, options.warm_start, True, options.prior
            )
            try:
                result = drive(session, executor, workers)
            except KeyboardInterrupt:
                if folder:
                    print(f"\nNothing finished is lost. To resume, run the same command with --run_dir {folder}")
                raise
    print(json.dumps(to_json(result), allow_nan=False) if options.json else summary(problem, result, folder))
    return int(result.stop in UNUSABLE)


def _parser() -> Parser:
    parser = Parser("optimize", "Optimise within a budget, then check the recommended design on fresh samples.")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--config", type=Path, metavar="FILE", help="a problem file, as `simopt init` writes")
    which.add_argument("--problem", metavar="NAME", help=f"one of: {', '.join(testbed.NAMES)}")
    parser.add_argument("--method", default="auto", metavar="NAME", help=f"one of: {', '.join(METHODS)}")
    parser.add_argument("--policy", metavar="CKPT", help="a checkpoint from `simopt fit`")
    parser.add_argument("--seed", type=count, default=0)
    parser.add_argument(
        "--run_dir",
        type=Path,
        metavar="DIR",
        help="stores the run, or resumes it; for a file, a new one under runs/",
    )
    parser.add_argument("--warm_start", type=Path, metavar="CSV", help="earlier evaluations to start from")
    parser.add_argument("--prior", type=Path, nargs="+", action="extend", metavar="DIR", help="related runs' folders")
    parser.add_argument("--workers", type=positive, metavar="N", help="local processes that simulate")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers simulate")
    parser.add_argument("--json", action="store_true", help="print the result as JSON, alone on standard output")
    parser.add_budget()
    parser.add_argument("--budget.seconds", dest="seconds", type=float, metavar="S", help="a limit on wall time")
    parser.add_problem_options()
    return parser


def _new_folder(problem: Problem) -> Path:
    return next(path for n in itertools.count(1) if not (path := Path("runs", f"{problem.name}_{n}")).exists())


def summary(problem: Problem, result: Result, folder: Path | None) -> str:
    """The result in the user's names and units."""
    objective, width = problem.objective, max(map(len, result.params))
    lines = ["Last design (not a solution):" if result.stop in UNUSABLE else "Recommended design:"]
    for parameter, value in zip(problem.space.parameters, result.psi, strict=True):
        note = parameter.note(value)
        lines.append(f"  {parameter.name:<{width}} = {value:.6g}" + (f"  ({note})" if note else ""))
    low, high = result.interval
    lines.append(f"{objective.title}: {result.value:.6g}  (95% interval {low:.6g} to {high:.6g})")
    if problem.constraints:
        lines.append(f"Feasible: {'yes' if result.feasible else 'no'}")
    lines += [
        f"Spent: {result.samples:,} samples at {result.designs:,} designs, in {result.calls:,} calls",
        result.message,
    ]
    return "\n".join(lines + ([f"Run folder: {folder}"] if folder else []))
