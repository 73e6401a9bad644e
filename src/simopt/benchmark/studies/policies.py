"""Training the shipped configs, and their policies against the papers' baselines."""

import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

from simopt.benchmark.runner import Runner
from simopt.benchmark.summary import grouped, markdown, plus_minus, rows
from simopt.benchmark.trial import Trial
from simopt.errors import SimoptError


def train(runner: Runner, fits: Sequence[tuple[str, str]]) -> list[dict[str, Any]]:
    """For each (config, problem): the last checkpoint of its fit, and the fit's seconds and memory."""
    assert runner.folder is not None
    folder = runner.folder / "policies"
    return runner.map(
        _fit, [{"config": c, "problem": p, "folder": str(folder / f"{Path(c).stem}-{p}")} for c, p in fits]
    )


def _fit(config: str, problem: str, folder: str) -> dict[str, Any]:
    flags = ["--config", config, "--data.problem", problem, "--trainer.default_root_dir", folder]
    began, memory = time.monotonic(), 0
    with psutil.Popen([sys.executable, "-m", "simopt", "fit", *flags], stdout=subprocess.DEVNULL) as fit:
        while fit.poll() is None:
            try:
                memory = max(memory, sum(p.memory_info().rss for p in (fit, *fit.children(recursive=True))))
            except psutil.Error:  # it has just ended
                continue
            time.sleep(0.5)
    if fit.returncode:
        raise SimoptError(f"`simopt fit {' '.join(flags)}` failed. Its error is above.")
    path = max(Path(folder).glob("lightning_logs/*/checkpoints/last.ckpt"), key=lambda found: found.stat().st_mtime)
    return {"path": str(path), "seconds": time.monotonic() - began, "bytes": memory}


def headline(runner: Runner) -> str:
    (fit,) = train(runner, [("ppo.yaml", "three_hump_family")])
    trials = [
        Trial(problem, method, "paper", seed, policy=fit["path"] if method == "policy" else None)
        for problem in ("three_hump", "three_hump_family")
        for method in ("lgso", "trust_region", "policy", "random_walk")
        for seed in range(32)
    ]
    table = rows(grouped(runner.trials(trials)))
    body = [[r["problem"], r["method"], plus_minus(r["calls"], r["calls_error"]), f"{r['solved']:.0%}"] for r in table]
    policy = next(row for row in table if "payback" in row)
    return (
        markdown(["problem", "method", "calls", "solved"], body)
        + f"\n\nThe fit took {fit['seconds'] / 60:.1f} minutes and {fit['bytes'] / 1e9:.2f} GB, and simulated "
        f"{policy['training_samples']:,} samples. Problems until that pays back: {policy['payback']}."
    )
