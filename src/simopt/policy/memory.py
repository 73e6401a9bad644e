"""What a warm-started surrogate carries from one training iteration to the next, and into a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simopt.methods.surrogate.rows import Samples
from simopt.policy.identity import simulator_digest
from simopt.problem import Problem
from simopt.simulation.records import Evaluation

REPLAY_ROWS = 20_000
"""About the samples of one call on the three-hump problem. More would crowd a call's own samples out of a fit."""


@dataclass(frozen=True, eq=False)
class Memory:
    """An ensemble's weights, and a geometric replay: half from the last iteration, a quarter from the one before.

    The papers halve the replay after every episode. Here an iteration's episodes run side by side, so they share
    one replay and give equally to the next.

    Attributes:
        source: Names the simulator and the coordinates that the replay's samples belong to.
    """

    weights: dict[str, Tensor] | None = None
    replay: Samples | None = None
    source: str = ""

    @classmethod
    def of_episode(
        cls, problem: Problem, weights: dict[str, Tensor], history: Sequence[Evaluation], episodes: int
    ) -> "Memory":
        """What one of an iteration's ``episodes`` leaves behind."""
        share = min(1.0, REPLAY_ROWS / 2 / episodes / sum(len(e.losses) for e in history))
        kept = {name: value.detach().cpu().clone() for name, value in weights.items()}
        return cls(kept, Samples.of(history, share), simulator_digest(problem))

    def after(self, episodes: Sequence["Memory"], rng: np.random.Generator) -> "Memory":
        """The memory for the next iteration, from what this one's episodes left."""
        if not episodes:
            return self
        last, parts = episodes[-1], [episode.replay for episode in episodes if episode.replay is not None]
        if self.replay is not None and self.source == last.source:
            parts.append(self.replay[rng.permutation(len(self.replay))[: math.ceil(len(self.replay) / 2)]])
        return Memory(last.weights, Samples.joined(parts), last.source)

    def replay_for(self, problem: Problem) -> Samples | None:
        """Samples of another simulator would mislead, so then there is no replay."""
        return self.replay if self.replay is not None and self.source == simulator_digest(problem) else None

    def state(self) -> dict[str, Any]:
        """Tensors and text only, so that a checkpoint loads with ``weights_only=True``."""
        samples = None if self.replay is None else {name: torch.tensor(v) for name, v in vars(self.replay).items()}
        return {"weights": self.weights, "samples": samples, "source": self.source}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Memory":
        """Release 0.1.0 stored a replay that does not say which simulator it is of, so only its weights are taken."""
        if (samples := state.get("samples")) is None:
            return cls(state["weights"])
        replay = Samples(**{name: column.cpu().numpy() for name, column in samples.items()})
        if {len(column) for column in vars(replay).values()} != {len(replay)}:
            raise ValueError("the columns of its replay differ in length")
        return cls(state["weights"], replay, str(state["source"]))
