"""The family surrogate of a fit: how it gets its samples, and what a checkpoint keeps of it."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from simopt.errors import SimoptError
from simopt.policy.data import Episodes, Problems
from simopt.policy.game import Games, Summary
from simopt.policy.identity import Origin
from simopt.policy.sample_folder import NAME, finish, open_journal
from simopt.policy.transfer_game import TransferGame, Worlds
from simopt.problem import Array
from simopt.transfer.acquisition import Acquisition, Members
from simopt.transfer.calibration import Accuracy, calibrate
from simopt.transfer.landscape import Landscape
from simopt.transfer.refinement import Setting
from simopt.transfer.runs import StoredSamples
from simopt.transfer.samples import Samples
from simopt.transfer.settings import FamilySettings
from simopt.transfer.signature import Signature
from simopt.transfer.surrogate import FamilySurrogate

FIRST_SHARE = 0.1
"""Iteration i of the papers' kinds takes this share over √i of the steps, so that thirty take about all of them."""
REPLAY_DESIGNS, REPLAY_ROWS, REPLAY_CELLS = 1_000, 24, 300_000
"""Limits on the earlier iterations' samples, which every checkpoint holds."""
KEPT_SHARE, FEWEST_KEPT, BEST_RANKS = 0.2, 64, 0.02
"""How many of an iteration's designs are learned from, and the share of the best that count about equally."""
RANKING_INPUTS = 48
WORLDS = {"train": 10, "val": 6, "test": 8}
"""The members that each stage's episodes are played on."""
WORLD_INPUTS = 256


class Learner:
    """``actor_won`` says whether the actor, as it is now, beat the hand-written rule in a validation."""

    def __init__(self) -> None:
        self.surrogate: FamilySurrogate | None = None
        self.actor_won = False
        self.accuracy: Accuracy | None = None
        """The latest, on held-out members. A checkpoint does not keep it."""
        self._replay: Samples | None = None
        self._iterations = 0
        self._members: Members | None = None
        self._worlds: dict[int, Worlds] = {}
        self._folder: Path | None = None

    def check_data(self, kind: str, before: Origin | None, problems: Problems) -> None:
        """Refuse a limit on samples that this ``kind`` of fit could not keep, after training on the data ``before``."""
        if kind != "transfer":
            if problems.samples is not None or problems.runs:
                raise SimoptError(
                    f"data.samples and data.runs are for the transfer kind, and the {kind} kind would "
                    "simulate without a limit. Use --config transfer.yaml, or leave them out."
                )
            return
        old, new = before.settings if before else {}, problems.origin.settings
        if self.surrogate is not None and any(old.get(key) != new.get(key) for key in ("samples", "runs")):
            raise SimoptError(
                "This checkpoint's surrogate is finished, so data.samples and data.runs cannot change. To add samples, "
                "begin a new fit with --data.runs and this fit's `samples` folder, and --data.samples for the new ones."
            )

    def learn(self, problems: Problems, settings: FamilySettings, summaries: Sequence[Summary]) -> None:
        """From an iteration of the papers' episodes, and a replay of the earlier ones."""
        if (fresh := _samples_of(summaries)) is None:
            return
        if self.surrogate is None:
            family, outputs = problems.family, next(summary.outputs for summary in summaries if summary.outputs)
            signature = Signature.of(family.member(summaries[0].seed), family.conditions, outputs)
            self.surrogate = FamilySurrogate(signature, settings, problems.seed)
            self.surrogate.rescale(fresh)
        self._iterations += 1
        rng, slowing = np.random.default_rng([problems.seed, 8, self._iterations]), self._iterations**-0.5
        steps = min(len(fresh) + len(self._replay or ()), math.ceil(FIRST_SHARE * slowing * settings.steps))
        fresh = _promising(fresh, self.surrogate, rng)
        samples = Samples.joined([fresh] if self._replay is None else [self._replay, fresh])
        self.surrogate.fit(samples, steps, slowing)
        # Reservoir sampling: every iteration so far keeps about an equal share.
        odds = np.where(np.arange(len(samples)) < len(samples) - len(fresh), self._iterations - 1, 1)
        room = min(REPLAY_DESIGNS, REPLAY_CELLS // (REPLAY_ROWS * (samples.x.shape[1] + samples.y.shape[1])))
        self._replay = _drawn(samples, odds, max(1, room), rng).thinned(REPLAY_ROWS, rng)

    def check(self, summaries: Sequence[Summary], keep: bool) -> Accuracy | None:
        """On episodes that it has not been trained on. With ``keep``, they also calibrate it."""
        held_out = _samples_of(summaries)
        if self.surrogate is None or held_out is None:
            return None
        self.accuracy = calibrate(self.surrogate if keep else copy.copy(self.surrogate), held_out)
        return self.accuracy

    def acquire(
        self,
        problems: Problems,
        settings: FamilySettings,
        folders: tuple[Path, Path],
        progress: Callable[[int, int], bool],
        report: Callable[[int, Accuracy], None],
    ) -> int:
        """Train the surrogate of the transfer kind. Returns the samples that were simulated.

        Args:
            folders: That of this fit's logs, and the root under which an earlier attempt's may be.
            progress: Is told the samples so far and the budget, and says whether time is up.
            report: Is told the samples so far and the accuracy, after each round.
        """
        members, budget = self._members_of(problems), problems.budget()
        stored = StoredSamples(problems.runs, members[0]) if problems.runs else None
        with contextlib.closing(open_journal(problems, *folders)) as journal:
            acquisition = Acquisition(members, journal, budget, FamilySurrogate, settings, stored)

            def watch(spent: int) -> None:
                acquisition.hurry = progress(spent, budget)

            journal.watch = watch
            for accuracy in acquisition.rounds():
                if accuracy is not None:
                    self.accuracy = accuracy
                    report(journal.spent, accuracy)
        assert isinstance(acquisition.model, FamilySurrogate)
        self.surrogate, self._folder = acquisition.model, journal.ledger.folder
        return journal.spent

    def finish(self, logs: Path) -> None:
        """The fit has ended, so the same command would begin another."""
        if (folder := self._folder or logs / NAME).is_dir():
            finish(folder)

    def games(self, batch: Episodes) -> Games:
        members, count = self._members_of(batch.problems), WORLDS[batch.stage]
        first = {"train": 0, "val": members.trained, "test": 2 * members.trained + count}[batch.stage]

        def new(seed: int) -> TransferGame:
            assert self.surrogate is not None
            if (number := first + seed % count) not in self._worlds:
                rng = np.random.default_rng([members.seed, 9, number])
                landscape = Landscape(self.surrogate, members[number], rng, WORLD_INPUTS)
                self._worlds[number] = Worlds(Setting.of(landscape, rng))
            return TransferGame(self._worlds[number], seed, against_rule=batch.stage != "train")

        return Games(new, exploring=batch.stage == "train")

    def _members_of(self, problems: Problems) -> Members:
        if self._members is None or self._members.family is not problems.family:
            self._members, self._worlds = Members(problems.family, problems.seed), {}
        return self._members

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_members": None, "_worlds": {}}

    def state(self) -> dict[str, Any] | None:
        """Tensors and primitives only."""
        if self.surrogate is None:
            return None
        return {
            "model": self.surrogate.state(),
            "replay": self._replay and self._replay.state(),
            "iterations": self._iterations,
            "actor_won": self.actor_won,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any] | None) -> "Learner":
        learner = cls()
        if state is not None:
            learner.surrogate = FamilySurrogate.from_state(state["model"])
            learner._replay = state["replay"] and Samples.from_state(state["replay"])
            learner._iterations, learner.actor_won = int(state["iterations"]), bool(state["actor_won"])
        return learner


def _promising(samples: Samples, surrogate: FamilySurrogate, rng: np.random.Generator) -> Samples:
    """Mostly the best designs, by rank as in prioritised replay (Schaul et al., 2016). An episode ends at its target,
    so few of its designs are near the optimum. Under conditions, the members' losses cannot be compared.

    The surrogate ranks them as soon as it can. Their own means would favour the designs whose noise was lucky.
    """
    if surrogate.signature.conditions:
        return samples
    if surrogate.steps_taken:
        losses = surrogate.mean_losses(samples.psi, samples.x[rng.integers(len(samples.x), size=RANKING_INPUTS)])
    else:
        losses = samples.means(samples.y[:, surrogate.signature.loss])
    rank = losses.argsort().argsort() / len(samples)
    return _drawn(samples, (rank + BEST_RANKS) ** -2, max(FEWEST_KEPT, int(KEPT_SHARE * len(samples))), rng)


def _drawn(samples: Samples, odds: Array, count: int, rng: np.random.Generator) -> Samples:
    """Up to ``count`` designs, drawn without replacement, in their order."""
    return samples[np.sort(np.argsort(rng.exponential(size=len(odds)) / odds)[:count])]


def _samples_of(summaries: Sequence[Summary]) -> Samples | None:
    parts = [replace(s.rows, member=np.full(len(s.rows), s.seed)) for s in summaries if s.rows is not None]
    return Samples.joined(parts) if parts else None


@contextlib.contextmanager
def single_precision(device: torch.device) -> Iterator[None]:
    """The family surrogate ignores the Trainer's precision: half cannot tell neighbouring designs apart."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.autocast(device.type, enabled=False):
            yield
    finally:
        torch.set_default_dtype(before)
