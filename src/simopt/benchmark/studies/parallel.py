"""Parallel runs: how busy the workers stay when run times differ, what that costs, and the memory of a long run."""

import heapq
import re
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from simopt.benchmark.runner import Runner
from simopt.benchmark.summary import markdown
from simopt.errors import require
from simopt.problem import Array
from simopt.run.api import Optimizer, minimize
from simopt.simulation.ledger import Ledger
from simopt.simulation.workers import LocalWorkers

DIMENSION, NOISE = 6, 0.1
START, BOUNDS = [2.0] * DIMENSION, [(-3.0, 3.0)] * DIMENSION
SEEDS = range(8)
RUNS = 2_000
DASK_WORKERS, DASK_RUNS = 16, 600
SLEEP_SECONDS = 3.0
"""The median run on Dask. Beside it, the time for planning and messages is small, as with a real simulator."""
QUIET_DASK = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}
"""Dask's watch on itself, in sixteen workers, would take much of a small machine."""
MANY_SAMPLES = 10_000_000


def parallel(runner: Runner) -> str:
    """Run times are lognormal with σ = 1. Every run has noise of its own, so common random numbers do not help."""
    rows, sequential = [], np.ones(1)
    for workers, runs, seeds in [*((n, RUNS, SEEDS) for n in (1, 32, 64)), (1_000, 100_000, SEEDS[:1])]:
        found = runner.map(on_a_clock, [{"workers": workers, "runs": runs, "seed": seed} for seed in seeds])
        gaps = np.array([each["gap"] for each in found])
        sequential = gaps if workers == 1 else sequential
        rows.append(_row("simulated clock", workers, found, np.log(gaps / sequential) if runs == RUNS else None))
    same = [{"workers": DASK_WORKERS, "runs": DASK_RUNS, "seed": seed} for seed in SEEDS]
    rows.append(_row("simulated clock", DASK_WORKERS, runner.map(on_a_clock, same)))
    rows.append(_row("Dask, sleeping", DASK_WORKERS, [on_dask(DASK_WORKERS, DASK_RUNS)]))
    header = ["where", "workers", "runs", "busy", "gap", "against one worker (95% interval)", "CPU ms a run"]
    peaks = []
    for stored in (False, True):
        with LocalWorkers(1) as fresh:
            samples, megabytes = fresh.submit(peak_memory, MANY_SAMPLES, stored).result()
        peaks.append(["with a run folder" if stored else "without one", f"{samples:,}", f"{megabytes:.0f} MB"])
    return f"{markdown(header, rows)}\n\n{markdown(['run', 'samples', 'peak memory'], peaks)}"


def _row(where: str, workers: int, found: list[dict[str, float]], log_ratios: Array | None = None) -> list[str]:
    runs, busy, gap, cost = (np.array([each[key] for each in found]) for key in ("runs", "busy", "gap", "cost"))
    ratio = ""
    if log_ratios is not None and workers > 1:
        from scipy import stats

        low, high = np.exp(stats.ttest_1samp(log_ratios, 0).confidence_interval())
        ratio = f"{np.exp(log_ratios.mean()):.2f} ({low:.2f} to {high:.2f})"
    spread = f" ({busy.min():.0%} to {busy.max():.0%})" if np.ptp(busy) > 0.005 else ""
    figures = f"{busy.mean():.0%}{spread}", f"{np.exp(np.log(gap).mean()):.2g}", ratio, f"{1e3 * cost.mean():.2f}"
    return [where, f"{workers:,}", f"{runs.mean():,.0f}", *figures]


def gap(psi: Array, seed: int) -> float:
    """A bowl with a condition number of 10, turned and moved by the seed."""
    rng = np.random.default_rng([seed, 7])
    axes, centre = np.linalg.qr(rng.normal(size=(DIMENSION, DIMENSION)))[0], rng.uniform(-1.5, 1.5, DIMENSION)
    return float(np.logspace(-0.5, 0.5, DIMENSION) @ (axes @ (psi - centre)) ** 2)


def on_a_clock(workers: int, runs: int, seed: int) -> dict[str, float]:
    """Planning takes no time on this clock. ``cost`` is the CPU time that it took, in seconds a run."""
    rng, now, busy, planning = np.random.default_rng([seed, 8]), 0.0, 0.0, 0.0
    ends: list[tuple[float, str, float]] = []
    running: set[str] = set()
    with Optimizer(START, BOUNDS, max_samples=runs, parallel=workers if workers > 1 else None, seed=seed) as optimizer:
        while True:
            began = time.process_time()
            if now:
                _, name, value = heapq.heappop(ends)
                running.remove(name)
                optimizer.tell(name, value)
            jobs = optimizer.ask()
            planning += time.process_time() - began
            if not jobs:
                break
            for job in [job for job in jobs if job.id not in running][: workers - len(running)]:
                busy += (seconds := rng.lognormal(0, 1))
                heapq.heappush(ends, (now + seconds, job.id, gap(job.psi, seed) + rng.normal(0, NOISE)))
                running.add(job.id)
            now = ends[0][0]
        result = optimizer.result
    busy -= sum(end - now for end, _, _ in ends)
    found = {"busy": busy / (workers * now), "gap": gap(result.psi, seed), "cost": planning / result.samples}
    return {"runs": result.samples} | found


def _sleep(median: float, psi: Array, x: Array, rng: np.random.Generator) -> float:
    own = np.random.default_rng()
    time.sleep(median * own.lognormal(0, 1))
    return gap(psi, 0) + own.normal(0, NOISE)


def on_dask(workers: int, runs: int, median: float = SLEEP_SECONDS) -> dict[str, float]:
    """``cost`` includes Dask's scheduler, which shares this process. Workers import simopt before the clock starts."""
    distributed = require("distributed", "dask")
    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": private, "memory_limit": 0}
    with (
        require("dask", "dask").config.set(QUIET_DASK),
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        client.run(gap, np.zeros(DIMENSION), 0)
        began, settings = time.process_time(), {"max_samples": runs, "parallel": workers, "run_dir": folder}
        result = minimize(partial(_sleep, median), START, BOUNDS, executor=client, progress=False, **settings)  # type: ignore[arg-type]
        cost = (time.process_time() - began) / result.samples
        with closing(Ledger(Path(folder), write=False)) as ledger:
            spans = ledger.timeline()
    busy = sum(span.ended - span.began for span in spans) / (workers * spans[-1].ended)
    return {"runs": result.samples, "busy": busy, "gap": gap(result.psi, 0), "cost": cost}


def peak_memory(samples: int, stored: bool) -> tuple[int, float]:
    """The samples spent and the process's peak resident megabytes, with two inputs and one output. Linux only."""

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Any:
        return gap(psi, 0) + x @ psi[:2] + rng.normal(0, 10 + psi[2] ** 2, len(x))

    def draw(n: int, rng: np.random.Generator) -> Any:
        return rng.normal(size=(n, 2))

    with tempfile.TemporaryDirectory() as folder:
        result = minimize(simulate, START, BOUNDS, inputs=draw, max_samples=samples, run_dir=folder if stored else None)
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return result.samples, int(peak[0]) * 1024 / 1e6
