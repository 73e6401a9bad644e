"""What a checkpoint saves on the next problem of its family, and what it costs when its simulator has changed."""

import math
import shutil
from typing import Any

import numpy as np

from simopt.benchmark import antenna, shield
from simopt.benchmark.downstream import CHANGES, fit, member, run
from simopt.benchmark.runner import Runner
from simopt.benchmark.summary import markdown, mean_and_error, plus_minus, with_interval
from simopt.policy.settings import CONFIGS
from simopt.policy.transfer_game import score
from simopt.problem import Array
from simopt.testbed import built_in

FILTER = CONFIGS.parent / "examples" / "ngspice_filter" / "family.yaml"
FAMILIES = {
    "three-hump": "three_hump_family",
    "Rosenbrock": "rosenbrock_family",
    "office": "wireless_office_family",
    "conference room": "wireless_conference_family",
    "muon shield": "muon_shield_family",
    "ngspice filter": str(FILTER),
}
PAPERS = "three-hump, ppo.yaml"
MEMBERS, FEWER_MEMBERS = 24, 12
"""The second for the muon shield, whose runs are slow, and for changed simulators."""
TRAINING_RUNS, TENTH = 20, 0.1
GOOD_ENOUGH = {TENTH: 5e-3, 1.0: 2e-3}
"""By the share of the budget: a gap that passes whatever the cold run's is."""
FLOOR = 1e-3
"""In ratios of gaps, as in the study of the rivals."""
ARMS = {
    "cold auto, whole budget": ("cold", 1.0),
    "checkpoint, whole budget": ("checkpoint", 1.0),
    "checkpoint, a tenth": ("checkpoint", TENTH),
    "surrogate alone": ("surrogate", TENTH),
    "hand-written gate, a tenth": ("rule", TENTH),
    "trained actor, a tenth": ("actor", TENTH),
    "untrained actor, a tenth": ("untrained", TENTH),
    "cold auto, a tenth": ("cold", TENTH),
    "pycma from earlier optima, a tenth": ("pycma", TENTH),
}
COLD, WHOLE, SHORT, _, RULE, ACTOR, UNTRAINED = list(ARMS)[:7]
Runs = dict[str, list[dict[str, Any]]]


def trained(runner: Runner, name: str) -> dict[str, Any]:
    assert runner.folder is not None
    family, root = FAMILIES[name.partition(",")[0]], str(runner.folder / "fits" / name.replace(", ", "-"))
    samples = ["--data.samples", str(TRAINING_RUNS * (member(family, 0).budget.samples or 0))]
    config, flags = ("ppo.yaml", []) if name == PAPERS else ("transfer.yaml", samples)
    return dict(runner.map(fit, [{"config": config, "problem": family, "root": root, "flags": flags}])[0])


def measured(runner: Runner, name: str, arms: list[str] | None = None) -> Runs:
    """Each arm's runs. The checkpoint's gate is one of the controls, so its runs are not made twice."""
    family, checkpoint = FAMILIES[name.partition(",")[0]], trained(runner, name)
    seeds = range(FEWER_MEMBERS if name == "muon shield" else MEMBERS)
    runs: Runs = {}
    for label in arms or [label for label in ARMS if name != PAPERS or label not in (ACTOR, UNTRAINED)]:
        arm, share = ARMS[label]
        arm = ("actor" if checkpoint["actor"] else "rule") if label == SHORT else arm
        work: list[dict[str, Any]] = [{"family": family, "seed": seed, "arm": arm, "share": share} for seed in seeds]
        if arm == "pycma":  # from the mean of the cold results on the other members
            optima = np.array([found["psi"] for found in runs[COLD]])
            work = [each | {"start": np.delete(optima, row, 0).mean(0).tolist()} for row, each in enumerate(work)]
        elif arm != "cold":
            work = [each | {"checkpoint": checkpoint["path"]} for each in work]
        runs[label] = runner.map(run, work)
    return runs


def gaps_of(runs: Runs) -> dict[str, Array]:
    """Shares of the opening gap. Where no optimum is known, the best feasible value of any arm stands for it."""
    values = {
        label: np.array([r["value"] if r["feasible"] else math.inf for r in found]) for label, found in runs.items()
    }
    first = next(iter(runs.values()))
    known = np.array([math.inf if r["optimum"] is None else r["optimum"] for r in first])
    best, starts = np.min([known, *values.values()], axis=0), np.array([r["start"] for r in first])
    return {label: np.where(np.isinf(found), 1.0, (found - best) / (starts - best)) for label, found in values.items()}


def _installed() -> list[str]:
    return [name for name in FAMILIES if name != "ngspice filter" or (FILTER.is_file() and shutil.which("ngspice"))]


def transfer(runner: Runner) -> str:
    names = [*_installed(), PAPERS]
    columns: dict[str, dict[str, str]] = {}
    leads: dict[str, list[float]] = {RULE: [], UNTRAINED: []}
    for name in names:
        runs, checkpoint = measured(runner, name), trained(runner, name)
        gaps = gaps_of(runs)
        medians = {label: float(np.median(found)) for label, found in gaps.items()}
        column = columns[name] = {label: f"{100 * median:.2g}" for label, median in medians.items()}
        for label in (WHOLE, SHORT):
            column[label] += "" if medians[label] <= max(medians[COLD], GOOD_ENOUGH[ARMS[label][1]]) else " (missed)"
            excess = mean_and_error(100 * (gaps[label] - gaps[COLD]))
            column[f"mean over cold: {label.partition(', ')[2]}"] = "{:+.2f} ± {:.2f}".format(*excess)
        spent = {label: np.mean([found["samples"] for found in each]) for label, each in runs.items()}
        column["gate in the checkpoint"] = "actor" if checkpoint["actor"] else "hand-written"
        column["runs that called it unfit"] = str(
            sum(not r["trusted"] for label in (WHOLE, SHORT) for r in runs[label])
        )
        column["training samples"] = f"{checkpoint['samples']:,}"
        column["problems until it has paid"] = f"{math.ceil(checkpoint['samples'] / (spent[COLD] - spent[SHORT])):,}"
        column["CPU seconds of the fit"] = f"{checkpoint['seconds']:.0f}"
        if name != PAPERS:
            column["actor's samples over the hand-written gate's"] = f"{spent[ACTOR] / spent[RULE]:.2f}"
        for control, found in leads.items() if name != PAPERS else ():
            found += (lead := _scores(runs, ACTOR, name) - _scores(runs, control, name)).tolist()
            column[f"actor's lead over the {control.partition(',')[0]}"] = "{:+.3f} ± {:.3f}".format(
                *mean_and_error(lead)
            )
    body = [[row, *(column.get(row, "") for column in columns.values())] for row in columns[names[0]]]
    pooled = [
        f"{plus_minus(*mean_and_error(found))} over the {name.partition(',')[0]}" for name, found in leads.items()
    ]
    table = markdown(["median gap, % of the opening one", *names], body)
    return f"{table}\n\nOver all families, the trained actor's score leads by {' and by '.join(pooled)}."


def _scores(runs: Runs, label: str, name: str) -> Array:
    """What the actor is trained on: decades of the gap, less a price for the samples."""
    budget = TENTH * (member(FAMILIES[name], 0).budget.samples or 0)
    return score(gaps_of(runs)[label], np.array([found["samples"] for found in runs[label]]) / budget)


def changed(runner: Runner) -> str:
    """Each member gets one of the changes, and the whole budget."""
    body, seeds = [], range(FEWER_MEMBERS)
    for name in _installed():
        work = [{"family": FAMILIES[name], "seed": seed, "change": CHANGES[seed % len(CHANGES)]} for seed in seeds]
        path = trained(runner, name)["path"]
        runs = {
            "cold": runner.map(run, [each | {"arm": "cold"} for each in work]),
            "stale": runner.map(run, [each | {"arm": "checkpoint", "checkpoint": path} for each in work]),
        }
        unchanged = measured(runner, name, [COLD, WHOLE])  # which have the same optima
        gaps = gaps_of(runs | {label: found[:FEWER_MEMBERS] for label, found in unchanged.items()})
        mean, error = mean_and_error(np.log(np.maximum(gaps["stale"], FLOOR) / np.maximum(gaps["cold"], FLOOR)))
        warned = [sum(not r["trusted"] for r in runs["stale"][first :: len(CHANGES)]) for first in range(len(CHANGES))]
        medians = (f"{100 * np.median(gaps[arm]):.2g}" for arm in runs)
        body.append(
            [
                name,
                *medians,
                f"{math.exp(mean):.2f} ({error:.2f})",
                *(f"{n} of {len(seeds) // len(CHANGES)}" for n in warned),
            ]
        )
    header = ["family", "cold gap, %", "with the checkpoint", "ratio (log error)", *(f"warned: {c}" for c in CHANGES)]
    return markdown(header, body)


def engines(runner: Runner) -> str:
    """The first member's design from a tenth of the budget, against cold ``auto``'s from all of it."""
    body = []
    for name, confirm in (("office", _room), ("conference room", _room), ("muon shield", _shield)):
        runs = measured(runner, name, [COLD, SHORT])
        designs = {"first": runs[SHORT][0]["psi"], "second": runs[COLD][0]["psi"]}
        body.append([name, *runner.map(confirm, [{"family": FAMILIES[name], **designs}])[0]])
    return markdown(["in the real engine", "checkpoint, a tenth", "cold auto", "difference (95%)"], body)


def _room(family: str, first: list[float], second: list[float]) -> list[str]:
    found = antenna.compare(built_in(family, engine="sionna").member(0), np.array(first), np.array(second))
    return [
        f"{found.first:.2f} dBm",
        f"{found.second:.2f} dBm",
        with_interval(found.difference, found.interval, "+.2f"),
    ]


def _shield(family: str, first: list[float], second: list[float]) -> list[str]:
    scores = shield.compare(built_in(family, engine="geant4").member(0), np.array(first), np.array(second))
    return [*(with_interval(found.loss, found.interval, ".2g") for found in scores), ""]
