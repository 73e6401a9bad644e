"""Whether a result can be believed: the coverage of its interval, false alarms, and resuming after an upgrade."""

import contextlib
import math
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from simopt.benchmark.runner import Runner
from simopt.benchmark.summary import markdown, mean_and_error
from simopt.benchmark.trial import gap_of
from simopt.problem import Array
from simopt.run.api import minimize
from simopt.run.driver import drive, open_session
from simopt.run.guide import REBUILT
from simopt.run.methods import Method
from simopt.run.result import Stop
from simopt.run.watchers import Progress, Watcher
from simopt.testbed import built_in

RUNS = {"small": 200, "ample": 400}
TARGET_RUNS = 50
FIRST_SEED = 10_000
"""The intervals were developed on lower seeds."""
DESIGNS = 16
BUDGETS = {"small": 300, "ample": 20_000}
"""Samples. A tenth are the check's, which then holds under one rare event, or about forty."""
LEVEL, RARE = 0.9, 0.02
RESUMED = tuple(f"suite/report/{index}" for index in range(30))
RESUMED_SEEDS = range(2)
FLOOR = 1e-3

Draw = Callable[[float, int, np.random.Generator], Array]
# kind -> n samples at a design whose bowl has the height h, and their exact mean or quantile
KINDS: dict[str, tuple[Draw, Callable[[float], float]]] = {
    "Gaussian": (lambda h, n, rng: h + rng.standard_normal(n), lambda h: h),
    "skewed": (lambda h, n, rng: (1 + h) * rng.lognormal(0, 1, n), lambda h: (1 + h) * math.exp(0.5)),
    "heavy-tailed": (lambda h, n, rng: h + rng.pareto(2.5, n), lambda h: h + 1 / 1.5),
    "rare event": (lambda h, n, rng: 1.0 * (rng.random(n) < RARE * (1 + h)), lambda h: min(1, RARE * (1 + h))),
    "quantile": (lambda h, n, rng: (1 + h) * rng.standard_normal(n), lambda h: (1 + h) * special.ndtri(LEVEL)),
}


def _height(psi: Array) -> float:
    return float((psi[0] - 1) ** 2 + (psi[1] + 0.5) ** 2)


def play(kind: str, samples: int, seed: int, target: bool, method: str = "auto") -> dict[str, bool]:
    """One run. Every other seed has noise that designs do not share. A ``target`` is just out of reach."""
    draw, exact = KINDS[kind]

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        own = np.random.default_rng([int(rng.integers(2**63)), zlib.crc32(psi.tobytes()) * (seed % 2)])
        return draw(_height(psi), len(x), own)

    result = minimize(
        simulate,
        [-1.5, 1.5],
        [(-3, 3)] * 2,
        quantile=LEVEL if kind == "quantile" else None,
        target=exact(0) - 1e-6 if target else None,
        max_samples=samples,
        max_designs=DESIGNS * (1 + target),
        method=method,
        seed=seed,
    )
    covered = result.interval[0] <= exact(_height(result.psi)) <= result.interval[1]
    return {"covered": bool(covered), "warned": bool(result.warnings), "target": result.stop is Stop.TARGET}


class _Interrupter(Watcher):
    def __init__(self, samples: int, designs: int) -> None:
        self.samples, self.designs = samples, designs

    def call_ended(self, progress: Progress) -> None:
        if progress.meter.samples >= self.samples or progress.meter.designs >= self.designs:
            raise KeyboardInterrupt


class _Upgraded(Method):
    """The same method on other random numbers, so that it cannot be replayed."""

    def search(self, problem: Any, rng: np.random.Generator) -> Any:
        return super().search(problem, rng.spawn(1)[0])


def resume(name: str, seed: int) -> dict[str, Any]:
    """The gaps of an unbroken run, and of the same one interrupted half way and rebuilt."""
    problem, method = built_in(name).member(0), Method("auto")
    budget, posed = problem.budget, replace(problem, exact=None, optimum=None)
    assert budget.samples and budget.designs
    whole = drive(open_session(posed, budget, method, seed))
    with tempfile.TemporaryDirectory() as folder:
        session = open_session(posed, budget, method, seed, Path(folder))
        session.watchers[:] = [_Interrupter(whole.samples // 2, whole.designs // 2)]
        with contextlib.suppress(KeyboardInterrupt):
            drive(session)
        resumed = drive(open_session(posed, budget, _Upgraded("auto"), seed, Path(folder)))
    gaps = [max(gap_of(problem, result.psi) or 0.0, FLOOR) for result in (whole, resumed)]
    return {"ratio": gaps[1] / gaps[0], "rebuilt": REBUILT in resumed.warnings}


def trust(runner: Runner) -> str:
    body = []
    for kind in KINDS:
        for size, samples in BUDGETS.items():
            runs = [{"kind": kind, "samples": samples, "seed": FIRST_SEED + index} for index in range(RUNS[size])]
            plain = runner.map(play, [run | {"target": False} for run in runs])
            aimed = runner.map(play, [run | {"target": True} for run in runs[:TARGET_RUNS]])
            quiet = [run["covered"] for run in plain if not run["warned"]]
            shares = (
                np.mean([run["covered"] for run in plain]),
                np.mean([run["covered"] or run["warned"] for run in plain]),
                np.mean([run["warned"] for run in plain]),
            )
            among = f"{sum(quiet)} of {len(quiet)}"
            false = f"{sum(run['target'] for run in aimed)} of {len(aimed)}"
            body.append([kind, size, *(f"{share:.1%}" for share in shares), among, false])
    header = ["objective", "budget", "covered", "covered or warned", "warned", "covered, of those that did not warn"]
    return markdown([*header, "false targets"], body)


def resuming(runner: Runner) -> str:
    found = runner.map(resume, [{"name": name, "seed": seed} for name in RESUMED for seed in RESUMED_SEEDS])
    ratios = [run["ratio"] for run in found if run["rebuilt"]]
    mean, error = mean_and_error(np.log(ratios))
    return (
        f"{len(ratios)} of {len(found)} runs were rebuilt. Their gap is {math.exp(mean):.2f} times the unbroken run's "
        f"(geometric mean; the standard error of its logarithm is {error:.2f})."
    )
