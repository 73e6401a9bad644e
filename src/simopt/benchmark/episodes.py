"""Training the shipped configs, and playing many episodes of the paper protocol side by side, for the studies."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import numpy as np

from simopt.benchmark.runner import Runner
from simopt.files.config import read_config
from simopt.policy.data import Problems
from simopt.policy.episode import Ending, Episode, Rules
from simopt.policy.module import ActorCritic
from simopt.policy.settings import CONFIGS
from simopt.policy.side_by_side import run_together
from simopt.problem import Array
from simopt.problem_file import open_family
from simopt.run.methods import choose_method
from simopt.run.threads import one_thread
from simopt.surrogates.settings import SurrogateSettings

TOGETHER = 32
"""Episodes in one stored record, which are played side by side."""
Outcomes = dict[str, Array]
"""For each episode: whether it was ``solved``, its ``calls``, ``designs`` and ``samples``, and its best ``value``."""


def train(runner: Runner, config: str, problem: str, seed: int = 0) -> str:
    """The path of the last checkpoint of ``simopt fit`` with a shipped config."""
    assert runner.folder is not None
    path = runner.folder / "policies" / f"{Path(config).stem}-{problem}-{seed}.ckpt"
    settings: dict[str, Any] = read_config(CONFIGS / config) | {"seed_everything": seed}
    settings["data"]["problem"] = problem
    return str(runner.map(_fit, [{"settings": settings, "path": str(path)}])[0])


@one_thread()
def _fit(settings: dict[str, Any], path: str) -> str:
    """Validation does not change the weights, so it is left out."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    lightning.seed_everything(settings["seed_everything"], verbose=False)
    data = Problems(**settings["data"])
    model = ActorCritic(data.dimension, **settings["model"])
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=settings["trainer"]["max_epochs"], limit_val_batches=0, barebones=True
    )
    trainer.fit(model, data)
    trainer.save_checkpoint(path)
    return path


def play(runner: Runner, problem: str, method: str, seeds: Sequence[int], **options: Any) -> Outcomes:
    """The episodes of a method on these members of a family. ``options`` are those of ``_play``."""
    groups = [list(seeds[first : first + TOGETHER]) for first in range(0, len(seeds), TOGETHER)]
    found = runner.map(_play, [{"problem": problem, "method": method, "seeds": group} | options for group in groups])
    return {name: np.array([value for group in found for value in group[name]], dtype=float) for name in found[0]}


@one_thread()
def _play(
    problem: str,
    method: str,
    seeds: list[int],
    policy: str | None = None,
    trained: bool = True,
    surrogate: dict[str, Any] | None = None,
    designs: int | None = None,
    calls: int = Rules.calls,
) -> dict[str, list[float]]:
    """``surrogate`` replaces the method's settings, ``designs`` those of a call, and ``calls`` is L."""
    family, chosen = open_family(problem), choose_method(method, policy)
    options: dict[str, Any] = {"patience": None, "trained": trained} if policy else {}
    options |= {"surrogate": SurrogateSettings(**surrogate)} if surrogate else {}
    chosen, episodes = replace(chosen, options=chosen.options | options), []
    for seed in seeds:
        member, rng = family.member(seed), np.random.default_rng([seed, 0])
        member = replace(member, settings=replace(member.settings, designs=designs or member.settings.designs))
        episodes.append(Episode(member, chosen.search(member, rng), Rules(calls=calls), rng))
    run_together(episodes)
    return {
        "solved": [episode.ending is Ending.SOLVED for episode in episodes],
        "calls": [episode.calls for episode in episodes],
        "designs": [episode.meter.designs for episode in episodes],
        "samples": [episode.meter.samples for episode in episodes],
        "value": [episode.problem.objective.sign * min(episode.values) for episode in episodes],
    }
