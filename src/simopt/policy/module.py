"""The actor-critic as a LightningModule, trained by PPO."""

import contextlib
import math
import multiprocessing
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor, nn

from simopt.errors import SimoptError, unknown
from simopt.policy.callbacks import simulated
from simopt.policy.checkpoint import FORMAT, KEY, upgraded
from simopt.policy.data import Episodes, Problems
from simopt.policy.devices import from_first, pooled
from simopt.policy.environment import EpisodeCollector, SearchEnv
from simopt.policy.game import Games, Summary
from simopt.policy.gate import Networks
from simopt.policy.identity import Origin
from simopt.policy.learner import Learner, single_precision
from simopt.policy.memory import Memory
from simopt.policy.metered_game import MeteredGame
from simopt.policy.paper_game import PaperGames, own_threads
from simopt.policy.ppo import update_actor, update_critic
from simopt.policy.settings import PPOSettings, Rules
from simopt.policy.spec import Kind, Spec
from simopt.problem.arrays import as_count
from simopt.surrogates.base import touching
from simopt.surrogates.settings import SurrogateSettings
from simopt.transfer.calibration import Accuracy
from simopt.transfer.settings import FamilySettings

KEPT_DESIGNS = 1_600
"""Of an iteration of the papers' kinds, for the family surrogate."""


class ActorCritic(lightning.LightningModule):
    """Learns when, and how widely, a surrogate search should pay for simulation.

    Each epoch collects whole episodes with the current actor, and updates it and the critic on them. With
    several devices, each plays its share, the episodes are pooled, and all make the same update. The groups of
    settings may be given as dicts.

    Args:
        dimension: The problem's number of free parameters.
        kind: "when" decides on a call; "epsilon" also chooses its ε; "warm" does so with a surrogate that
            is warm-started across calls and episodes. "general" steers ``auto`` on problems of any dimension,
            under the metered protocol, and has no use for ``surrogate`` and ``rules``. Nor has "transfer", which
            spends the data's ``samples`` on the family surrogate, and then plays episodes on that.
        width: Hidden units of the actor and of the critic.
        call_probability: The untrained actor's chance of calling at a step: with hand-set odds, at 15 steps per
            call so far, or for a residual actor on the surface of the last call's box.
        surrogate: The surrogate ensemble of the search.
        rules: The limits of an episode.
        ppo: The updates.
        networks: "papers" are the published actor and critic, on the raw state. "scaled" rescales that state.
            "extended" also tells the actor about the last call, and the critic about the gap to the target.
            "residual" starts from TrustRegion's rule, and leaves the search to it beyond the limits of ``rules``.
        hand_set_odds: Start the actor with odds of calling that grow with the steps per call so far.
        family: The surrogate of the whole family, which the checkpoint keeps.

    Example:
        >>> data = Problems("three_hump_family")
        >>> model = ActorCritic(data.dimension, kind="when", rules={"steps": 400, "calls": 15})
        >>> lightning.Trainer(max_epochs=10).fit(model, data)
    """

    def __init__(
        self,
        dimension: int,
        kind: Kind = "epsilon",
        width: int = 32,
        call_probability: float = 0.5,
        surrogate: SurrogateSettings = SurrogateSettings(),  # noqa: B008
        rules: Rules = Rules(),  # noqa: B008
        ppo: PPOSettings = PPOSettings(),  # noqa: B008
        networks: Networks = "extended",
        hand_set_odds: bool = True,
        family: FamilySettings = FamilySettings(),  # noqa: B008
    ) -> None:
        super().__init__()
        if not 0 < call_probability < 1:
            raise SimoptError(f"model.call_probability is {call_probability}. Give one between 0 and 1.")
        # A checkpoint holds primitives only, so load_from_checkpoint hands the groups back as dicts.
        saved: dict[str, Any] = {
            "dimension": 0 if kind == "general" else as_count(dimension, "model.dimension"),
            "kind": kind,
            "width": as_count(width, "model.width"),
            "call_probability": call_probability,
            "surrogate": _as_dict(surrogate, SurrogateSettings, "surrogate"),
            "rules": _as_dict(rules, Rules, "rules"),
            "ppo": _as_dict(ppo, PPOSettings, "ppo"),
            "networks": networks,
            "hand_set_odds": hand_set_odds,
            "family": _as_dict(family, FamilySettings, "family"),
        }
        if kind == "transfer" and not saved["family"]["steps"]:
            raise SimoptError("The transfer kind plays on the family surrogate. Give model.family.steps above 0.")
        self.save_hyperparameters(saved)
        self.automatic_optimization = False
        self._build()
        self.memory, self.learner = Memory(), Learner()
        self.origin: Origin | None = None
        """The data of the training so far."""
        self.samples = 0
        """What training and its validation have simulated so far."""
        self.may_change_problem = False
        """Whether a fit that resumes from a checkpoint may go on with another problem."""
        self._resumed = False
        self._collector: EpisodeCollector | None = None

    def _build(self) -> None:
        saved = self.hparams
        self.spec, self.ppo = Spec.from_hyperparameters(dict(saved)), PPOSettings(**saved["ppo"])
        self.family = FamilySettings(**saved["family"])
        self.actor = self.spec.actor(saved["call_probability"], saved["hand_set_odds"])
        inputs, width = self.spec.observations + self.spec.hints, self.spec.width
        self.critic = nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, 1))

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [
            torch.optim.Adam(self.actor.parameters(), self.ppo.actor_rate),
            torch.optim.Adam(self.critic.parameters(), self.ppo.critic_rate),
        ]

    def value(self, observation: Tensor) -> Tensor:
        """The expected return. The network works in tenths of the range of returns, or as the papers', in T."""
        if not self.spec.of_papers:
            return self.critic(observation) * 2 / 10
        rules = self.spec.rules
        return self.critic(observation) * (rules.steps if self.spec.networks == "papers" else (rules.calls + 1) / 10)

    def training_step(self, batch: Episodes) -> None:
        self.adopt(batch.problems)
        if self.spec.kind == "transfer" and self.learner.surrogate is None:
            self._acquire(batch.problems)
        summaries, steps = self._play(batch)
        with single_precision(self.device), own_threads():
            self.learner.learn(batch.problems, self.family, summaries)
        self.learner.actor_won = False
        left = [summary.memory for summary in summaries if summary.memory is not None]
        self.memory = self.memory.after(left, np.random.default_rng(summaries[0].seed))
        ppo, (actor, critic) = self.ppo, self.trainer.optimizers
        actor.param_groups[0]["lr"] = ppo.actor_rate * 0.5 ** (self.current_epoch / (ppo.actor_half_life or np.inf))
        critic.param_groups[0]["lr"] = ppo.critic_rate
        updates = [
            partial(
                update_actor, self.actor, self.spec.observations, self.value, steps, ppo, partial(self._descend, 0)
            ),
            partial(update_critic, self.value, steps, ppo, partial(self._descend, 1)),
        ]
        figures: dict[str, float] = {}
        with own_threads():  # so that the rounding does not depend on the number of cores
            for update in reversed(updates) if ppo.critic_first else updates:
                figures |= update()
        self._report("train", summaries, steps, figures | {"samples": float(self.samples)})

    def validation_step(self, batch: Episodes) -> list[Summary]:  # type: ignore[override]
        if self.spec.kind == "transfer" and self.learner.surrogate is None:
            if self.trainer.sanity_checking:
                return []
            raise SimoptError(
                "A policy of the transfer kind has nothing to play on before it is trained. Fit it first."
            )
        summaries, steps = self._play(batch)
        with single_precision(self.device), own_threads():
            accuracy = self.learner.check(summaries, keep=self.trainer.state.fn == "fit")
        if self.trainer.state.fn == "fit":
            self.learner.actor_won = bool(np.mean([summary.reward for summary in summaries]) > 0)
        self._report(batch.stage, summaries, steps, {} if accuracy is None else _figures(accuracy, "surrogate_"))
        return summaries

    test_step = validation_step  # type: ignore[assignment]

    def adopt(self, problems: Problems) -> None:
        """Take these as the data of the training, or refuse them."""
        before, origin = self.origin, problems.origin
        if self._resumed and before is not None and not self.may_change_problem and not before.same_problem(origin):
            raise SimoptError(
                f"The checkpoint was trained on {before.title}, and this fit would resume it on {origin.title}"
                f"{', which has changed since' * (before.title == origin.title)}. Give the same problem. To train on "
                "another, start from ActorCritic.load_from_checkpoint(path) and leave out ckpt_path."
            )
        if before is not None and not before.same_problem(origin):
            self.learner = Learner()
        self.learner.check_data(self.spec.kind, before, problems)
        self.origin, self._resumed = origin, False

    def _acquire(self, problems: Problems) -> None:
        trainer = self.trainer
        folders = Path(trainer.log_dir or trainer.default_root_dir), Path(trainer.default_root_dir)

        def report(samples: int, accuracy: Accuracy) -> None:
            for logger in trainer.loggers:
                logger.log_metrics(_figures(accuracy, "surrogate/"), samples)

        def simulate() -> dict[str, Any]:
            self.samples += self.learner.acquire(problems, self.family, folders, partial(simulated, trainer), report)
            return self._record()

        with single_precision(self.device), own_threads():
            record = from_first(trainer, simulate)
            if not trainer.is_global_zero:
                self._take_record(record)

    def _play(self, batch: Episodes) -> tuple[list[Summary], TensorDictBase]:
        spec, problems = self.spec, batch.problems
        if spec.dimension not in (0, problems.dimension):
            raise SimoptError(
                f"The policy has dimension {spec.dimension}, and {batch.family.name} has {problems.dimension} free "
                "parameters. Make it with ActorCritic(data.dimension)."
            )
        seeds = list(enumerate(batch.seeds(self.current_epoch)))
        # Episodes differentiate their surrogates, and leave mixed precision to the updates.
        with torch.inference_mode(False), torch.autocast(self.device.type, enabled=False), own_threads() as threads:
            if self._collector is None:
                weights = next(self.actor.parameters())
                env = SearchEnv(spec.observations + spec.hints, spec.sizes, weights.device, weights.dtype)
                self._collector = EpisodeCollector(env, self.actor, spec.observations)
            with contextlib.closing(self._games(batch, threads)) as games:
                played = self._collector.collect(games, dict(seeds[self.global_rank :: self.trainer.world_size]))
        summaries, steps = zip(*(episode for _, episode in sorted(pooled(self.trainer, played).items())), strict=True)
        if self.trainer.state.fn == "fit":
            self.samples += sum(summary.samples for summary in summaries)
        return list(summaries), TensorDictBase.cat(steps).to(self.device)

    def _games(self, batch: Episodes, threads: int) -> Games:
        if self.spec.kind == "general":
            return Games(partial(MeteredGame, batch.family))
        if self.spec.kind == "transfer":
            return self.learner.games(batch)
        return PaperGames(
            self.spec,
            batch.family,
            self.memory,
            batch.problems.dispatcher,
            threads,
            keep_memory_of=batch.count * (self.spec.kind == "warm" and batch.stage == "train"),
            keep_designs=math.ceil(KEPT_DESIGNS / batch.count) * bool(self.family.steps),
            device=self.device,
            # Half precision cannot tell neighbouring designs apart.
            dtype=torch.promote_types(next(self.actor.parameters()).dtype, torch.float32),
        )

    def _descend(self, which: int, loss: Tensor) -> None:
        optimizers: Any = self.optimizers()
        optimizers[which].zero_grad()
        self.manual_backward(touching(loss, self) if self.trainer.world_size > 1 else loss)
        optimizers[which].step()

    def _report(self, stage: str, summaries: list[Summary], steps: TensorDictBase, more: dict[str, float]) -> None:
        free = steps["observation"][:, 0] == 0
        headline = {
            "return": np.mean([summary.reward for summary in summaries]),
            "calls": np.mean([len(summary.widths) for summary in summaries]),
            "solved": np.mean([summary.solved for summary in summaries]),
        }
        details = {
            "call_probability": steps["action"][free, 0].float().mean().nan_to_num().item(),
            "epsilon": np.mean([width for summary in summaries for width in summary.widths]),
            "steps": len(steps) / len(summaries),
            "failures": np.mean([summary.failures for summary in summaries]),
        }
        for figures, shown in ((headline, stage == "train" and self.spec.kind != "transfer"), (details | more, False)):
            named = {f"{stage}/{name}": float(value) for name, value in figures.items()}
            when = {"on_step": stage == "train", "on_epoch": stage != "train"}
            self.log_dict(named, prog_bar=shown, batch_size=1, sync_dist=stage != "train", **when)  # type: ignore[arg-type]

    def setup(self, stage: str) -> None:
        self.teardown(stage)  # an exception leaves the last collector behind

    def teardown(self, stage: str) -> None:
        if self._collector is not None:
            self._collector.close()
            self._collector = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_collector": None}

    def _record(self) -> dict[str, Any]:
        """What training has left beside the weights."""
        return {
            "problem": self.origin.name if self.origin else "",
            "origin": self.origin and asdict(self.origin),
            "samples": self.samples,
            "memories": [] if self.memory.weights is None else [self.memory.state()],
            "family": self.learner.state(),
        }

    def _take_record(self, saved: dict[str, Any]) -> None:
        self.origin, self.samples = Origin.of_checkpoint(saved), saved["samples"]
        self.memory = Memory.from_state(saved["memories"][0]) if saved["memories"] else Memory()
        with single_precision(self.device):
            self.learner = Learner.from_state(saved.get("family"))

    def on_fit_end(self) -> None:
        """A process that the Trainer forked or spawned hands back only its ``state_dict``, so the record joins that."""
        logs = Path(self.trainer.log_dir or self.trainer.default_root_dir)  # which every device must ask for
        if self.trainer.is_global_zero and self.spec.kind == "transfer":
            self.learner.finish(logs)
        if self.trainer.world_size > 1 and multiprocessing.parent_process() is not None:
            self.register_state_dict_post_hook(lambda module, state, *_: state.update({KEY: module._record()}))

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        if KEY in state_dict:
            self._take_record(state_dict[KEY])
        return super().load_state_dict({k: v for k, v in state_dict.items() if k != KEY}, strict, assign)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trainer = {name: getattr(self.trainer, name) for name in ("max_epochs", "check_val_every_n_epoch", "precision")}
        checkpoint[KEY] = {"format": FORMAT, "trainer": trainer, **self._record()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "networks" not in checkpoint["hyper_parameters"]:  # release 0.1.0 had no choice, so its networks hold
            saved = upgraded(checkpoint)["hyper_parameters"]
            self.save_hyperparameters(
                dict(self.hparams) | {name: saved[name] for name in ("networks", "hand_set_odds")}
            )
            dtype = next(self.actor.parameters()).dtype
            self._build()
            self.to(self.device, dtype)
        self._take_record(checkpoint[KEY])
        self._resumed = self._trainer is not None and self.trainer.state.fn == "fit"


def _figures(accuracy: Accuracy, prefix: str) -> dict[str, float]:
    return {prefix + name: float(value) for name, value in asdict(accuracy).items()}


def _as_dict(group: Any, kind: type, name: str) -> dict[str, Any]:
    """Every setting of a group, whether it came whole or as a dict of some."""
    if isinstance(group, dict):
        if wrong := [key for key in group if key not in kind.__annotations__]:
            raise unknown(f"setting of model.{name}", wrong[0], kind.__annotations__)
        group = kind(**group)
    return asdict(group)
