"""Speed, as ratios within one run on one thread."""

import time
import tracemalloc
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from simopt.benchmark.plain import PlainEnsemble
from simopt.benchmark.runner import Runner
from simopt.benchmark.summary import markdown
from simopt.methods.surrogate.gates import TrustRegion
from simopt.methods.surrogate.papers import box_search, trust_region
from simopt.policy.episode import Episode, Rules
from simopt.problem import Array, Budget
from simopt.run.api import minimize
from simopt.run.driver import drive, open_session
from simopt.run.methods import Method
from simopt.surrogates.ensemble import Ensemble, Layers, descend_together
from simopt.surrogates.settings import PAPERS
from simopt.testbed import built_in


def speed(runner: Runner) -> str:
    torch.set_num_threads(1)
    return markdown(["measurement", "figures", "ratio"], [_episodes(), *fits(), _auto(), _workers(), *_history()])


def _episodes() -> list[str]:
    """An episode ends after eight calls: the papers' network can get lost, which would flatter ours."""
    problem, found = built_in("rosenbrock").member(0), []

    def plain(rng: np.random.Generator) -> Any:
        return box_search(
            problem, rng, lambda box, _: TrustRegion(box), PAPERS, build=lambda c, t, _: PlainEnsemble(c, t)
        )

    for seed in range(5):
        for make in (lambda rng: trust_region(problem, rng), plain):
            rng, began = np.random.default_rng(seed), time.process_time()
            calls = Episode(problem, make(rng), Rules(calls=8), rng).run().calls
            found.append((time.process_time() - began, calls))
    ours, theirs = np.array(found[2::2]), np.array(found[3::2])  # the first pair warms up
    figures = "{:.2f} s and {:.1f} calls, against {:.1f} s and {:.1f} calls".format(*ours.mean(0), *theirs.mean(0))
    ratios = theirs[:, 0] / ours[:, 0]
    return [
        "A TrustRegion episode on Rosenbrock, against the papers' network",
        figures,
        f"1/{ratios.min():.0f} to 1/{ratios.max():.0f}",
    ]


class _WithAutograd(Ensemble):
    """What the ensemble's written-out backward pass has to beat."""

    def differentiate(self, layers: Layers, gradients: Layers, inputs: torch.Tensor, targets: torch.Tensor) -> None:
        with torch.enable_grad():
            leaves = [(weight.detach().requires_grad_(), bias.detach().requires_grad_()) for weight, bias in layers]
            errors = self.propagate(leaves, inputs)[1][-1].unflatten(2, (self.draws, -1)) - targets
            found = torch.autograd.grad(self.score_of(errors), [leaf for layer in leaves for leaf in layer])
        for gradient, values in zip((part for layer in gradients for part in layer), found, strict=True):
            gradient.copy_(values)


def fits() -> list[list[str]]:
    """The CPU time of one fit of the ppo.yaml surrogate: the least of five, taken in turns."""
    rows = torch.randn(15_000, 4), torch.randn(15_000, 1)
    cases = [(Ensemble, 1), (Ensemble, 16), (_WithAutograd, 1), (_WithAutograd, 16)]
    times = np.empty((5, len(cases)))
    for repeat, column in np.ndindex(times.shape):
        kind, count = cases[column]
        ensembles, began = [kind(4, 1, width=16, batch_size=64, steps=80) for _ in range(count)], time.process_time()
        descend_together(ensembles, [rows] * count)
        times[repeat, column] = 1e3 * (time.process_time() - began) / count
    alone, stacked, automatic, both = times.min(axis=0)
    pairs = {
        "A surrogate's fit: alone, against its share of a stack of 16": (alone, stacked),
        "That fit alone: by autograd, against the written-out backward pass": (automatic, alone),
        "The same in the stack": (both, stacked),
    }
    return [[title, f"{a:.1f} ms against {b:.1f} ms", f"{a / b:.1f}"] for title, (a, b) in pairs.items()]


def _noisy_bowl(psi: Array, x: Array, rng: np.random.Generator) -> Array:
    return np.abs(psi).sum() + np.random.default_rng(abs(hash(tuple(psi)))).standard_normal(len(x))


def _auto() -> list[str]:
    minimize(_noisy_bowl, [2.0] * 10, max_designs=20, progress=False)
    began = time.process_time()
    result = minimize(_noisy_bowl, [2.0] * 10, max_samples=30_000, max_designs=300, progress=False)
    return [
        f"A run of auto: {result.designs} designs, 10 parameters",
        f"{time.process_time() - began:.2f} s of CPU",
        "",
    ]


def _workers() -> list[str]:
    def sleeper(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        time.sleep(0.2)
        return psi @ psi + rng.standard_normal(len(x))

    seconds = []
    for workers in (1, 8):
        began = time.monotonic()
        minimize(sleeper, [2.0] * 20, max_designs=300, workers=workers, progress=False)
        seconds.append(time.monotonic() - began)
    figures = f"{seconds[0]:.1f} s against {seconds[1]:.1f} s, start-up and optimiser included"
    return [
        "300 designs that sleep 0.2 s: one worker against eight",
        figures,
        f"{seconds[0] / seconds[1]:.1f}",
    ]


def _history() -> list[list[str]]:
    """``trust_region`` spends whatever it is given; the time is of the last twenty calls."""
    problem, found = replace(built_in("rosenbrock").member(0), simulator=_noisy_bowl), []
    for designs in (300, 3_000):
        session = open_session(problem, Budget(100 * designs, designs), Method("trust_region"))
        tracemalloc.start()
        drive(session)
        found.append(
            (
                np.median([step.seconds for step in session.history.steps[-20:]]),
                tracemalloc.get_traced_memory()[1],
            )
        )
        tracemalloc.stop()
    (quick, small), (slow, large) = found
    return [
        [
            "Time per call, after 3,000 designs against 300",
            f"{slow:.2f} s against {quick:.2f} s, traced",
            f"{slow / quick:.1f}",
        ],
        [
            "Peak memory of those runs, imports aside",
            f"{large / 1e6:.0f} MB against {small / 1e6:.0f} MB",
            f"{large / small:.1f}",
        ],
    ]
