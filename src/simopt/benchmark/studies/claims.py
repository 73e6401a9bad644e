"""The papers' claims, each against our figure and a pass mark that was fixed before the run.

A verdict needs two standard errors (``verdicts.MARGIN``). The claims about L-GSO are tried with our small network,
and say so: the published GAN takes over a thousand steps for each fit.
"""

from collections.abc import Sequence

import numpy as np

from simopt.benchmark.bias import gradient_errors
from simopt.benchmark.episodes import Outcomes, play
from simopt.benchmark.runner import Runner
from simopt.benchmark.studies.policies import KINDS, LGSO_EPISODES, PROBLEMS, TRAINING_SEEDS, baseline, cell, policies
from simopt.benchmark.summary import markdown
from simopt.benchmark.trial import Record, Trial
from simopt.benchmark.variance import gradient_variances
from simopt.benchmark.verdicts import WORDS, Figure, Verdict, cost_per_success, every, mean, ratio, some

TENFOLD = 8
"""The pass mark for "about ten times"."""
WITHIN_ONE = 0.68
"""The pass mark for a bias "within one standard deviation": the share of a normal sample that lies so close."""
SUBMANIFOLDS = ("submanifold_hump", "submanifold_rosenbrock")
SPHERES = ("sphere_boundary", "sphere_interior")
DIMENSIONS = (2, 8, 32)
SEEDS = range(4)

Claim = tuple[str, str, str, Verdict]
"""The claim, its pass mark, our figure, and whether it holds."""
Part = tuple[Sequence[Claim], str]
"""Claims, and the table behind them."""


def claims(runner: Runner) -> str:
    return report([part(runner) for part in (calls, baselines, bock, bias, scout, constrained_bo)])


def report(parts: Sequence[Part]) -> str:
    rows = [(*claim[:3], WORDS[claim[3]]) for found, _ in parts for claim in found]
    return "\n\n".join([markdown(["claim", "pass mark", "our figure", "holds"], rows), *(t for _, t in parts if t)])


def _listed(figures: Sequence[Figure]) -> str:
    return ", ".join(map(str, figures))


def calls(runner: Runner) -> Part:
    """Calls over L-GSO's, on the three families."""
    lgso = {problem: baseline(runner, problem, "lgso", LGSO_EPISODES) for problem in PROBLEMS}

    def shares(found: Sequence[Outcomes], runs: int = 1) -> list[Figure]:
        return [ratio(mean(f["calls"], runs), mean(lgso[p]["calls"])) for p, f in zip(PROBLEMS, found, strict=True)]

    played = {kind: [policies(runner, problem, kind) for problem in PROBLEMS] for kind in KINDS}
    gate = shares([baseline(runner, p, "trust_region", len(played["when"][0]["calls"])) for p in PROBLEMS])
    claim, mark = "TrustRegion needs 50-75% fewer calls than L-GSO", "under 0.5 of its calls on every family"
    found: list[Claim] = [(claim, mark, _listed(gate), every(share.below(0.5) for share in gate))]
    for kind in KINDS:
        ours = shares(played[kind], TRAINING_SEEDS)
        control = shares([policies(runner, problem, kind, trained=False) for problem in PROBLEMS], TRAINING_SEEDS)
        figure = f"{_listed(ours)}; untrained {', '.join(f'{share.value:.2f}' for share in control)}"
        claim, mark = f"The `{kind}` policy needs up to 90% fewer calls", "under 0.1 of L-GSO's on some family"
        found.append((claim, mark, figure, some(share.below(0.1) for share in ours)))
    return found, markdown(["L-GSO on", "calls (solved)"], [[f"{p}_family", cell(lgso[p])] for p in PROBLEMS])


def _to_target(runner: Runner, problem: str, method: str, seeds: Sequence[int] = SEEDS) -> Outcomes:
    """Every design has the papers' 3,000 samples."""
    limits = {"lgso": 100, "finite_difference": 200, "bock": 200}
    return play(runner, problem, method, seeds, calls=limits.get(method, 300))


def _over_lgso(runner: Runner, problem: str, method: str) -> Figure:
    """The designs that a method spends on a solved episode, over L-GSO's."""
    theirs, ours = (_to_target(runner, problem, name) for name in (method, "lgso"))
    return ratio(*(cost_per_success(found["designs"], found["solved"]) for found in (theirs, ours)))


def _beats(runner: Runner, method: str, title: str) -> Claim:
    ratios = [_over_lgso(runner, problem, method) for problem in SUBMANIFOLDS]
    claim = f"L-GSO (our small network) beats {title} on the submanifold problems"
    return claim, "they need more designs on both", f"{_listed(ratios)} times", every(r.above(1) for r in ratios)


def baselines(runner: Runner) -> Part:
    ratios = [_over_lgso(runner, problem, method) for problem in PROBLEMS[:2] for method in ("lts", "lax")]
    tenfold = (
        "L-GSO (our small network) beats the score-function methods about tenfold",
        f"they need over {TENFOLD} times its designs on three_hump and rosenbrock",
        f"{min(ratios)} to {max(ratios)} times",
        every(r.above(TENFOLD) for r in ratios),
    )
    methods = ("lgso", "finite_difference", "lts", "lax", "guided_es")
    body = [[p, *(cell(_to_target(runner, p, m), "designs") for m in methods)] for p in (*PROBLEMS[:2], *SUBMANIFOLDS)]
    found = [_beats(runner, "finite_difference", "finite differences"), tenfold]
    return found, markdown(["designs (solved)", *methods], body)


def bock(runner: Runner) -> Part:
    body = [[problem, cell(_to_target(runner, problem, "bock"), "designs")] for problem in SUBMANIFOLDS]
    return [_beats(runner, "bock", "BOCK")], markdown(["designs (solved)", "bock"], body)


def bias(runner: Runner) -> Part:
    methods, positions = ("lgso_cramer", "lgso_ffjord", "lgso"), (2.0, 1.6, 1.3, 1.1)
    found = runner.map(
        gradient_errors, [{"method": m, "position": p, "repeats": 6} for m in methods for p in positions]
    )
    errors = np.array([each["errors"] for each in found]).reshape(len(methods), len(positions), 6, -1)
    exact = np.array([each["exact"] for each in found[: len(positions)]])
    offset, spread, drawn = errors.mean(axis=2), errors.std(axis=2, ddof=1), exact[:, None] - errors
    within = [mean(each.ravel()) for each in np.abs(offset) <= spread]
    cosines = (
        np.sum(drawn * exact[:, None], -1) / np.linalg.norm(drawn, axis=-1) / np.linalg.norm(exact, axis=-1)[:, None]
    )
    body = [
        [m, f"{np.abs(offset[i]).mean():.2g}", f"{spread[i].mean():.2g}", within[i], f"{np.median(cosines[i]):.3f}"]
        for i, m in enumerate(methods)
    ]
    claim = "The Cramér GAN's gradient (our smaller GAN) has a bias within one standard deviation of zero"
    header = ["surrogate of", "mean size of the bias", "standard deviation", "share within one", "median cosine"]
    verdict = (claim, f"in over {WITHIN_ONE} of components", str(within[0]), within[0].above(WITHIN_ONE))
    return [verdict], markdown(header, body)


def _spheres(runner: Runner, method: str) -> list[Record]:
    """Every method has the problem's whole budget."""
    cases = [(problem, d, seed) for d in DIMENSIONS for problem in SPHERES for seed in SEEDS]
    trials = [Trial(problem, method, "metered", seed, problem_options={"dimension": d}) for problem, d, seed in cases]
    return [record for _, record in runner.trials(trials)]


def _solved(records: Sequence[Record]) -> np.ndarray:
    return np.array([record.solved for record in records], dtype=float)


def _solves_more(runner: Runner, method: str, title: str) -> Claim:
    ours, theirs = (_solved(_spheres(runner, name)) for name in ("scout", method))
    figure = f"{ours.sum():.0f} against {theirs.sum():.0f} of {len(ours)}"
    return f"Scout-Nd solves more sphere problems than {title}", "a larger share", figure, mean(ours - theirs).above(0)


def _sphere_table(runner: Runner, methods: Sequence[str]) -> str:
    blocks = {method: _solved(_spheres(runner, method)).reshape(len(DIMENSIONS), -1) for method in methods}
    body = [[method, *(f"{row.sum():.0f} / {len(row)}" for row in rows)] for method, rows in blocks.items()]
    return markdown(["feasible and within 0.1", *(f"d = {d}" for d in DIMENSIONS)], body)


def scout(runner: Runner) -> Part:
    reduction = mean(np.array([gradient_variances([32], seed=seed)[0].ratio for seed in SEEDS]))
    pairs = zip(_spheres(runner, "mf_scout"), _spheres(runner, "scout"), strict=True)
    # A run that misses the target is charged its whole budget.
    logs = mean(np.log([(a.cost_to_target or a.samples) / (b.cost_to_target or b.samples) for a, b in pairs]))
    share = Figure(np.exp(logs.value), np.exp(logs.value) * logs.error)
    found = [
        (
            "Scout-Nd's variance reduction is about tenfold at d = 32",
            f"over {TENFOLD}",
            str(reduction),
            reduction.above(TENFOLD),
        ),
        _solves_more(runner, "cobyla", "COBYLA"),
        (
            "Multi-fidelity Scout-Nd needs fewer high-fidelity samples",
            "under Scout-Nd's, to the target",
            f"{share} of them (geometric mean)",
            logs.below(0),
        ),
    ]
    return found, _sphere_table(runner, ("scout", "mf_scout", "cobyla"))


def constrained_bo(runner: Runner) -> Part:
    return [_solves_more(runner, "constrained_bo", "constrained BO")], _sphere_table(runner, ["constrained_bo"])


def variants(runner: Runner) -> str:
    """L-GSO with an ensemble, and with more or fewer designs in a call, the Boston problem included."""
    body = [
        [f"{problem}_family", *(cell(baseline(runner, problem, m, LGSO_EPISODES)) for m in ("lgso", "lgso_ensemble"))]
        for problem in PROBLEMS
    ]
    counts = (5, 10, 20, 40, 80)
    sizes = [
        [
            problem,
            *(cell(play(runner, problem, "lgso", seeds, designs=count, calls=150), "designs") for count in counts),
        ]
        for problem, seeds in (("submanifold_hump", range(8)), ("boston", SEEDS))
    ]
    first = markdown(["calls (solved)", "L-GSO", "L-GSO with an ensemble"], body)
    return first + "\n\n" + markdown(["designs (solved), with this many in a call:", *map(str, counts)], sizes)
