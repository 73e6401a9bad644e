"""The TorchRL environment, and the collection of whole on-policy episodes from it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.collectors import Collector
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from simopt.policy.game import Game, Summary


class SearchEnv(EnvBase):
    """Plays the game of each seed in turn, and then the first again.

    All three endings are ``terminated``: the penalty for an unsolved episode is its whole future, and a
    truncation would bootstrap on top of it. A reset simulates nothing, since a collector resets once more
    than it plays.
    """

    def __init__(
        self,
        new_game: Callable[[int], Game],
        seeds: Sequence[int],
        observations: int,
        sizes: int,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(device=device)
        self.new_game, self.seeds, self.turn = new_game, list(seeds), 0
        self.summaries: list[Summary] = []
        self.observation_spec = Composite(observation=Unbounded(observations, device=device), device=device)
        self.action_spec = Unbounded(1 + sizes, device=device)
        self.reward_spec = Unbounded(1, device=device)
        flag = Categorical(2, shape=(1,), dtype=torch.bool, device=device)
        self.done_spec = Composite(done=flag, terminated=flag.clone(), device=device)

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: Any) -> TensorDictBase:
        seed, self.turn = self.seeds[self.turn % len(self.seeds)], self.turn + 1
        torch.manual_seed(seed)  # the actor's draws then belong to the episode, whichever process plays it
        self.game = self.new_game(seed)
        return self._state(done=False)

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        with torch.inference_mode(False):
            reward, summary = self.game.step(tensordict["action"].double().cpu().numpy())
            state = self._state(done=summary is not None)
        if summary is not None:
            self.summaries.append(summary)
        return state.set("reward", torch.tensor([reward], dtype=torch.float32, device=self.device))

    def _state(self, done: bool) -> TensorDictBase:
        observation = torch.tensor(self.game.observe(), dtype=torch.float32, device=self.device)
        flag = torch.tensor([done], device=self.device)
        return TensorDict(observation=observation, done=flag, terminated=flag.clone(), device=self.device)

    def _set_seed(self, seed: int | None) -> None:
        if seed is not None:
            self.seeds = [seed]


def collect(env: SearchEnv, actor: torch.nn.Module, episodes: int) -> list[tuple[Summary, TensorDictBase]]:
    """Exactly ``episodes`` whole episodes of the actor as it is now, each with its steps.

    A collector that outlives an update, or takes more than a frame at a time, mixes in stale frames.
    """
    collector = Collector(
        env,
        actor,
        frames_per_batch=1,
        trajs_per_batch=episodes,
        traj_format="cat",
        auto_register_policy_transforms=False,
    )
    try:
        env.turn = 0  # a new collector tries the actor out, which uses up the first episode's random numbers
        collector.reset()
        frames = next(iter(collector))
    finally:
        collector.shutdown()
    steps = frames.select("observation", "action", "action_log_prob", "next").cpu()
    return list(zip(env.summaries, steps.split([len(s.called) for s in env.summaries]), strict=True))
