"""The antenna and the muon shield: methods on the built-in models, and the results on the real engines."""

from dataclasses import asdict
from typing import Any

import numpy as np

from simopt.benchmark import antenna, shield
from simopt.benchmark.episodes import train
from simopt.benchmark.runner import Runner
from simopt.benchmark.summary import grouped, markdown, mean_and_error, plus_minus, with_interval
from simopt.benchmark.trial import Trial
from simopt.testbed import built_in

ROOMS = ("wireless_conference", "wireless_office")
PROBLEMS = (*ROOMS, "muon_shield")
METHODS = ("auto", "lgso", "trust_region", "policy", "untrained", "cma_es")
SEEDS = range(5)


def applications(runner: Runner) -> str:
    paths = {problem: train(runner, f"{problem}.yaml", problem) for problem in PROBLEMS}
    tables = []
    for protocol, name, methods in (("metered", "value", METHODS), ("paper", "calls", METHODS[1:])):
        trials = [_trial(p, method, protocol, seed, paths[p]) for p in PROBLEMS for method in methods for seed in SEEDS]
        groups = grouped(runner.trials(trials))
        cells = {
            key: f"{plus_minus(*mean_and_error(getattr(r, name) for r in records))} ({sum(r.solved for r in records)})"
            for key, records in groups.items()
        }
        body = [[method, *(cells[problem, method] for problem in PROBLEMS)] for method in methods]
        tables.append(markdown([f"{protocol}: {name} (solved, of {len(SEEDS)})", *PROBLEMS], body))
    return "\n\n".join(tables)


def _trial(problem: str, method: str, protocol: str, seed: int, policy: str) -> Trial:
    if method not in ("policy", "untrained"):
        return Trial(problem, method, protocol, seed)
    return Trial(problem, "policy", protocol, seed, method, policy, options={"trained": method == "policy"})


def engines(runner: Runner) -> str:
    """Confirms the design that ``auto`` returns for seed 0, not the best of several."""
    found = runner.trials([Trial(problem, "auto", "metered", 0) for problem in PROBLEMS])
    rooms = runner.map(_room, [{"name": trial.problem, "psi": record.psi} for trial, record in found[:2]])
    body = [
        [
            trial.problem,
            f"{record.samples:,} against {room['sweep_samples']:,}",
            f"{room['first']:.2f} against {room['second']:.2f}",
            with_interval(room["first"] - room["second"], room["interval"], "+.2f"),
            f"{room['speed']:.0f}",
        ]
        for (trial, record), room in zip(found, rooms, strict=False)
    ]
    header = [
        "room",
        "samples: auto, sweep",
        "dBm in Sionna",
        "difference in dB (95%)",
        "built-in model, times faster",
    ]
    (muons,) = runner.map(_shield, [{"psi": found[2][1].psi}])
    shields = [
        [name, with_interval(s["loss"], s["interval"], ".2g"), f"{s['mass']:.3f}", f"{s['length']:.2f}"]
        for name, s in (("baseline", muons["baseline"]), ("auto", muons["design"]))
    ]
    return "\n\n".join(
        [
            markdown(header, body),
            markdown([f"shield, on {muons['muons']:,} fresh muons in Geant4", "loss (95%)", "kt", "m"], shields),
            f"auto spent {found[2][1].samples:,} muons of the tracker, {muons['speed']:.0f} times faster than Geant4.",
        ]
    )


def _room(name: str, psi: list[float]) -> dict[str, Any]:
    sweep, real = antenna.sweep(built_in(name).member(0)), built_in(name, engine="sionna").member(0)
    comparison = antenna.compare(real, np.array(psi), sweep.psi)
    return asdict(comparison) | {"sweep_samples": sweep.samples, "speed": antenna.speed(real).ratio}


def _shield(psi: list[float]) -> dict[str, Any]:
    return asdict(shield.compare_with_baseline(np.array(psi))) | {"speed": shield.measure_speed().ratio}
