"""An episode as reinforcement learning sees it: observations in, actions out, rewards back."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from simopt.methods.surrogate.local_model import LocalModel
from simopt.policy.episode import Ending, Episode
from simopt.policy.gate import factor, observe
from simopt.policy.memory import Memory
from simopt.policy.spec import Spec
from simopt.problem import Array, Family


@dataclass(frozen=True)
class Summary:
    """A finished episode. ``path`` holds ``psi`` before each step and at the end; ``called`` marks the calls."""

    seed: int
    reward: float
    solved: bool
    samples: int
    """All that the episode simulated, the oracle's samples included."""
    widths: list[float]
    """ε of each call."""
    path: Array
    called: list[bool]


class Game(Protocol):
    def observe(self) -> Array: ...

    def step(self, action: Array) -> tuple[float, Summary | None]:
        """The reward, and a summary once the episode has ended."""


class PaperGame:
    """An episode of the paper protocol on the member ``seed`` of a family, its gate worked from outside."""

    def __init__(self, spec: Spec, family: Family, seed: int, memory: Memory, device: torch.device) -> None:
        self.spec, self.seed, self.memory = spec, seed, memory
        problem, rng = family.member(seed), np.random.default_rng(seed)
        self._action: Array = np.ones(1)
        self._reward = 0.0
        self._widths: list[float] = []
        self.search = spec.search(problem, rng, lambda observation: self._action, memory, device=device)
        assert isinstance(self.search.model, LocalModel)
        self.model = self.search.model
        self.episode = Episode(problem, self.search, spec.rules, rng)

    def observe(self) -> Array:
        return observe(self.search, self.model, self.spec.rules)

    def step(self, action: Array) -> tuple[float, Summary | None]:
        episode, problem = self.episode, self.episode.problem
        self._action = action
        reward = episode.step()
        self._reward += reward
        if episode.called[-1]:
            self._widths.append(problem.settings.epsilon * factor(action, 1))
        if episode.ending is None:
            return reward, None
        if self.spec.kind == "warm" and self.model.surrogate is not None:
            self.memory.absorb(self.model.surrogate.state_dict(), self.search.history)
        return reward, Summary(
            self.seed,
            self._reward,
            episode.ending is Ending.SOLVED,
            episode.meter.samples + episode.oracle_samples,
            self._widths,
            np.array([problem.space.to_psi(design) for design in episode.path]),
            episode.called,
        )
