"""The papers' claims, each against our figure."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from simopt.benchmark.bias import gradient_errors
from simopt.benchmark.plots import save_plots
from simopt.benchmark.runner import Runner
from simopt.benchmark.studies.policies import train
from simopt.benchmark.summary import Groups, grouped, markdown, mean_and_error, plus_minus
from simopt.benchmark.trial import Record, Trial
from simopt.benchmark.variance import gradient_variances

SFS = ("three_hump", "rosenbrock", "submanifold_hump")
KINDS = ("when", "epsilon", "warm")
SPHERES = ("sphere_boundary", "sphere_interior")
DIMENSIONS = (2, 4, 8, 16, 32)

Claim = tuple[str, str, bool | None]
"""The claim, our figure, and whether it holds, or None if the run was too short to tell."""
Part = tuple[Sequence[Claim], str]
"""Claims, and the table behind them."""
VERDICTS = {True: "yes", False: "no", None: "undecided"}


def claims(runner: Runner) -> str:
    parts = [part(runner) for part in (_calls, _baselines, _bias, _scout)]
    rows = [(claim, figure, VERDICTS[holds]) for found, _ in parts for claim, figure, holds in found]
    return "\n\n".join([markdown(["claim", "our figure", "holds"], rows), *(table for _, table in parts)])


def _mean(records: Sequence[Record], name: str) -> float:
    return float(np.mean([getattr(record, name) for record in records]))


def _cell(records: Sequence[Record], name: str) -> str:
    return f"{plus_minus(*mean_and_error(getattr(r, name) for r in records))} ({_mean(records, 'solved'):.0%})"


def _table(groups: Groups, name: str, title: str) -> str:
    problems, methods = (list(dict.fromkeys(key[part] for key in groups)) for part in (0, 1))
    body = [[p, *(_cell(groups[p, m], name) if (p, m) in groups else "" for m in methods)] for p in problems]
    return markdown([f"{title} (solved)", *methods], body)


def _draw(runner: Runner, name: str, groups: Groups, paper: bool) -> None:
    if runner.folder is not None:
        (runner.folder / name).mkdir(exist_ok=True)
        save_plots(groups, runner.folder / name, paper)


def _calls(runner: Runner) -> Part:
    pairs = [(problem, kind) for problem in SFS for kind in KINDS]
    configs = ["ppo.yaml" if pair == ("three_hump", "epsilon") else "{}_{}.yaml".format(*pair) for pair in pairs]
    fits = train(runner, [(config, f"{problem}_family") for config, (problem, _) in zip(configs, pairs, strict=True)])
    paths = {pair: fit["path"] for pair, fit in zip(pairs, fits, strict=True)}

    def trials() -> Iterator[Trial]:
        for problem, name in ((problem, problem + suffix) for problem in SFS for suffix in ("", "_family")):
            for seed in range(32):
                yield from (Trial(name, method, "paper", seed) for method in ("lgso", "trust_region"))
                yield from (Trial(name, "policy", "paper", seed, kind, paths[problem, kind]) for kind in KINDS)
                yield Trial(name, "random_walk", "paper", seed)

    groups = grouped(runner.trials(list(trials())))
    _draw(runner, "calls", groups, paper=True)
    names = list(dict.fromkeys(name for name, _ in groups))
    saved = {
        method: [1 - _mean(groups[name, method], "calls") / _mean(groups[name, "lgso"], "calls") for name in names]
        for method in ("trust_region", *KINDS)
    }
    spans = {method: f"{min(values):.0%} to {max(values):.0%} fewer" for method, values in saved.items()}
    found = [
        (
            "TrustRegion needs 50-75% fewer calls than L-GSO",
            spans["trust_region"],
            min(saved["trust_region"]) >= 0.5,
        )
    ]
    found += [
        (f"The `{k}` policy needs up to 90% fewer calls than L-GSO", spans[k], max(saved[k]) >= 0.895) for k in KINDS
    ]
    return found, _table(groups, "calls", "calls")


def _baselines(runner: Runner) -> Part:
    """Designs to the target, every design having the papers' 3,000 samples."""
    limits = {"lgso": 100, "finite_difference": 200, "lts": 300, "lax": 300, "guided_es": 300, "bock": 200}
    groups = grouped(
        runner.trials(
            [
                Trial(problem, method, "paper", seed, calls=calls)
                for problem in (*SFS, "submanifold_rosenbrock")
                for method, calls in limits.items()
                for seed in range(1 if method == "bock" else 5)
                if method != "bock" or problem.startswith("submanifold")
            ]
        )
    )
    _draw(runner, "baselines", groups, paper=True)
    found: list[Claim] = []
    for rivals, claim, factor in (
        (("finite_difference",), "L-GSO beats finite differences on the submanifold problems", 1),
        (("bock",), "L-GSO beats BOCK on the submanifold problems", 1),
        (("lts", "lax"), "L-GSO beats the score-function methods by about ten times", 5),
    ):
        cases = [key for key in groups if key[1] in rivals and (factor > 1 or key[0].startswith("submanifold"))]
        # Designs per solved episode, so that giving up early is no gain. With none solved, that is a lower bound.
        solved = {key: sum(r.solved for r in records) for key, records in groups.items()}
        cost = {key: sum(r.designs for r in records) / max(solved[key], 1) for key, records in groups.items()}
        ratios = {key: cost[key] / cost[key[0], "lgso"] for key in cases}
        words = [f"{'' if solved[key] else 'over '}{ratios[key]:.2g}" for key in sorted(cases, key=ratios.__getitem__)]
        against = [key for key in cases if ratios[key] <= factor]
        holds = None if against and not any(solved[key] for key in against) else not against
        found.append((claim, f"they need {words[0]} to {words[-1]} times its designs", holds))
    return found, _table(groups, "designs", "designs")


def _bias(runner: Runner) -> Part:
    methods, positions = ("lgso_cramer", "lgso_ffjord", "lgso"), (2.0, 1.6, 1.3, 1.1)
    found = runner.map(
        gradient_errors, [{"method": m, "position": p, "repeats": 6} for m in methods for p in positions]
    )
    errors = np.array([each["errors"] for each in found]).reshape(len(methods), len(positions), 6, -1)
    exact = np.array([each["exact"] for each in found[: len(positions)]])
    bias, spread = errors.mean(axis=2), errors.std(axis=2, ddof=1)
    within, drawn = np.mean(np.abs(bias) <= spread, axis=(1, 2)), exact[:, None] - errors
    cosines = (
        np.sum(drawn * exact[:, None], -1) / np.linalg.norm(drawn, axis=-1) / np.linalg.norm(exact, axis=-1)[:, None]
    )
    body = [
        [
            m,
            f"{np.abs(bias[i]).mean():.2g}",
            f"{spread[i].mean():.2g}",
            f"{within[i]:.0%}",
            f"{np.median(cosines[i]):.3f}",
        ]
        for i, m in enumerate(methods)
    ]
    claim = "The Cramér GAN's gradient has a bias within one standard deviation of zero"
    header = ["surrogate of", "mean size of the bias", "standard deviation", "within one", "median cosine"]
    return [(claim, f"in {within[0]:.0%} of components", bool(within[0] >= 0.9))], markdown(header, body)


def _scout(runner: Runner) -> Part:
    (variance,) = gradient_variances([32])
    reduction = variance.plain / variance.reduced
    results = runner.trials(
        [
            Trial(
                problem,
                method,
                "metered",
                seed,
                problem_options={"dimension": d},
                designs=50 if method == "constrained_bo" else None,
            )
            for problem in SPHERES
            for method in ("scout", "mf_scout", "cobyla", "constrained_bo")
            for d in DIMENSIONS
            for seed in range(1 if method == "constrained_bo" else 3)
        ]
    )
    _draw(runner, "spheres", grouped(results), paper=False)
    cells: dict[str, dict[int, list[Record]]] = {}
    for trial, record in results:
        cells.setdefault(trial.method, {}).setdefault(trial.problem_options["dimension"], []).append(record)
    every = {method: [r for records in by_size.values() for r in records] for method, by_size in cells.items()}
    solved = {method: _mean(records, "solved") for method, records in every.items()}
    real: dict[str, Any] = {m: np.median([r.cost_to_target or np.inf for r in every[m]]) for m in ("scout", "mf_scout")}
    found = [
        ("Scout-Nd's variance reduction is about tenfold at d = 32", f"{reduction:.1f}-fold", reduction >= 5),
        (
            "Scout-Nd solves more sphere problems than COBYLA and constrained BO",
            "{scout:.0%}, {cobyla:.0%} and {constrained_bo:.0%}".format(**solved),
            solved["scout"] > max(solved["cobyla"], solved["constrained_bo"]),
        ),
        (
            "Multi-fidelity Scout-Nd needs fewer high-fidelity samples",
            f"a median of {real['mf_scout']:,.0f} against {real['scout']:,.0f} to the target",
            bool(real["mf_scout"] < real["scout"]),
        ),
    ]
    body = [[m, *(f"{sum(r.solved for r in cells[m][d])} / {len(cells[m][d])}" for d in DIMENSIONS)] for m in cells]
    return found, markdown(["feasible and within 0.1", *(f"d = {d}" for d in DIMENSIONS)], body)
