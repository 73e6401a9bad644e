"""The actor-critic as a LightningModule, trained by PPO."""

import copy
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import lightning
import numpy as np
import torch
from tensordict import TensorDictBase
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torchrl.envs import ExplorationType
from torchrl.modules import ProbabilisticActor
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE
from torchrl.objectives.value.functional import reward2go

from simopt.errors import SimoptError
from simopt.policy.actor import Actions
from simopt.policy.checkpoint import FORMAT, KEY
from simopt.policy.data import Episodes
from simopt.policy.environment import SearchEnv, collect
from simopt.policy.episode import Rules
from simopt.policy.game import Game, PaperGame, Summary
from simopt.policy.memory import Memory
from simopt.policy.metered_game import MeteredGame
from simopt.policy.settings import PPOSettings
from simopt.policy.spec import Kind, Spec
from simopt.problem import Family
from simopt.problem.arrays import as_count
from simopt.surrogates.settings import SurrogateSettings


class ActorCritic(lightning.LightningModule):
    """Learns when, and how widely, a surrogate search should pay for simulation.

    Each epoch collects whole episodes with the current actor, and updates it and the critic on them. With
    several devices, each plays its share, the episodes are pooled, and all make the same update.

    Args:
        dimension: The problem's number of free parameters.
        kind: "when" decides on a call; "epsilon" also chooses its ε; "warm" does so with a surrogate that
            is warm-started across calls and episodes. "general" steers ``auto`` on problems of any dimension,
            under the metered protocol, and has no use for ``surrogate`` and ``rules``.
        width: Hidden units of the actor and of the critic.
        call_probability: The untrained actor's chance of calling at a step, at 15 steps per call so far.
        surrogate: The surrogate ensemble of the search.
        rules: The limits of an episode.
        ppo: The updates.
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
    ) -> None:
        super().__init__()
        if not 0 < call_probability < 1:
            raise SimoptError(f"model.call_probability is {call_probability}. Give one between 0 and 1.")
        # A checkpoint holds primitives only, so load_from_checkpoint hands the groups back as dicts.
        groups: dict[str, Any] = {"surrogate": surrogate, "rules": rules, "ppo": ppo}
        saved: dict[str, Any] = {name: g if isinstance(g, dict) else asdict(g) for name, g in groups.items()}
        saved |= {
            "dimension": 0 if kind == "general" else dimension,
            "kind": kind,
            "width": as_count(width, "model.width"),
        }
        self.save_hyperparameters(saved | {"call_probability": call_probability})
        self.spec, self.ppo = Spec.from_hyperparameters(saved), PPOSettings(**saved["ppo"])
        self.automatic_optimization = False
        self.actor = self.spec.actor(call_probability)
        self.critic = nn.Sequential(nn.Linear(self.spec.observations, width), nn.ReLU(), nn.Linear(width, 1))
        self.memory = Memory()
        self.problem = ""
        self.samples = 0
        """What training and its validation have simulated so far."""
        self._memories: list[dict[str, Any]] = []

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [
            torch.optim.Adam(self.actor.parameters(), self.ppo.actor_rate),
            torch.optim.Adam(self.critic.parameters(), self.ppo.critic_rate),
        ]

    def value(self, observation: Tensor) -> Tensor:
        """The expected return. The network works in tenths of the range of returns."""
        span = 2 if self.spec.kind == "general" else self.spec.rules.calls + 1
        return self.critic(observation) * span / 10

    def training_step(self, batch: Episodes) -> None:
        self.problem = batch.family.name
        summaries, steps = self._play(batch, lambda: self.memory)
        if self.spec.kind == "warm":
            self._memories = self._pool([self.memory.state()])
        self.samples += sum(summary.samples for summary in summaries)
        figures = self._update_actor(steps) | self._update_critic(steps) | {"samples": float(self.samples)}
        self._report("train", summaries, steps, figures)

    def validation_step(self, batch: Episodes) -> list[Summary]:  # type: ignore[override]
        summaries, steps = self._play(batch, lambda: Memory(self.memory.weights))
        if self.trainer.state.fn == "fit":
            self.samples += sum(summary.samples for summary in summaries)
        self._report(batch.stage, summaries, steps, {})
        return summaries

    test_step = validation_step  # type: ignore[assignment]

    def _policy(self) -> ProbabilisticActor:
        parameters: list[Any] = ["logit", "loc", "scale"]
        return ProbabilisticActor(
            TensorDictModule(self.actor, ["observation"], parameters),
            parameters,
            distribution_class=Actions,
            return_log_prob=True,
            default_interaction_type=ExplorationType.RANDOM,
        )

    def _play(self, batch: Episodes, memory: Callable[[], Memory]) -> tuple[list[Summary], TensorDictBase]:
        seeds = batch.seeds(self.current_epoch)
        played = []
        if mine := seeds[self.global_rank :: self.trainer.world_size]:
            env = SearchEnv(
                lambda seed: self._game(batch.family, seed, memory()),
                mine,
                self.spec.observations,
                self.spec.sizes,
                self.device,
            )
            played = collect(env, self._policy(), len(mine))
        played = sorted(self._pool(played), key=lambda episode: seeds.index(episode[0].seed))
        return [summary for summary, _ in played], TensorDictBase.cat([steps for _, steps in played]).to(self.device)

    def _game(self, family: Family, seed: int, memory: Memory) -> Game:
        if self.spec.kind == "general":
            return MeteredGame(family, seed)
        return PaperGame(self.spec, family, seed, memory, self.device)

    def _pool(self, mine: list[Any]) -> list[Any]:
        """Every device's list, joined in order of rank."""
        if self.trainer.world_size == 1:
            return mine
        shares: list[Any] = [None] * self.trainer.world_size
        torch.distributed.all_gather_object(shares, copy.deepcopy(mine))
        return [item for share in shares for item in share]

    def _update_actor(self, steps: TensorDictBase) -> dict[str, float]:
        with torch.no_grad():
            old = Actions(*self.actor(steps["observation"]))
            steps["state_value"] = self.value(steps["observation"])
            steps["next", "state_value"] = self.value(steps["next", "observation"])
            GAE(gamma=1.0, lmbda=self.ppo.gae_lambda, value_network=None, device=self.device)(steps)
            advantage = steps["advantage"]
            steps["advantage"] = (advantage - advantage.mean()) / (advantage.std(correction=0) + 1e-8)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.ppo.actor_rate * 0.5 ** (self.current_epoch / (self.ppo.actor_half_life or np.inf))
        loss = ClipPPOLoss(self._policy(), None, clip_epsilon=self.ppo.clip, entropy_bonus=False, functional=False)
        for updates in range(1, self.ppo.actor_updates + 1):  # noqa: B007
            self._descend(0, loss(steps.clone(False))["loss_objective"])
            with torch.no_grad():
                call, size = old.divergences(Actions(*self.actor(steps["observation"])), steps["action"][:, 0])
            if call >= self.ppo.call_kl or size >= self.ppo.size_kl:
                break
        figures = {"kl_call": float(call), "actor_updates": float(updates)}
        return figures | ({"kl_size": float(size)} if self.spec.sizes else {})

    def _update_critic(self, steps: TensorDictBase) -> dict[str, float]:
        returns = reward2go(steps["next", "reward"], steps["next", "done"], gamma=1.0)
        errors = []
        for _ in range(self.ppo.critic_updates):
            error = nn.functional.mse_loss(self.value(steps["observation"]), returns)
            errors.append(error.item())
            if error <= self.ppo.critic_error:
                break
            self._descend(1, error)
        return {
            "critic_loss": errors[0],
            "critic_updates": float(sum(e > self.ppo.critic_error for e in errors)),
        }

    def _descend(self, which: int, loss: Tensor) -> None:
        optimizers: Any = self.optimizers()
        optimizers[which].zero_grad()
        self.manual_backward(loss)
        optimizers[which].step()

    def _report(self, stage: str, summaries: list[Summary], steps: TensorDictBase, more: dict[str, float]) -> None:
        free = steps["observation"][:, 0] == 0
        headline = {
            "return": np.mean([summary.reward for summary in summaries]),
            "calls": np.mean([len(summary.widths) for summary in summaries]),
            "solved": np.mean([summary.solved for summary in summaries]),
        }
        details = {
            "call_probability": steps["action"][free, 0].mean().nan_to_num().item(),
            "epsilon": np.mean([width for summary in summaries for width in summary.widths]),
            "steps": len(steps) / len(summaries),
        }
        for figures, shown in ((headline, stage == "train"), (details | more, False)):
            named = {f"{stage}/{name}": float(value) for name, value in figures.items()}
            self.log_dict(named, prog_bar=shown, batch_size=1, on_step=stage == "train", on_epoch=stage != "train")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {
            "format": FORMAT,
            "problem": self.problem,
            "samples": self.samples,
            "memories": self._memories,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint[KEY]
        self.problem, self.samples, self._memories = saved["problem"], saved["samples"], saved["memories"]
        if self._memories:
            self.memory = Memory.from_state(self._memories[self.global_rank % len(self._memories)])
