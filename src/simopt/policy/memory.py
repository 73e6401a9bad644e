"""What a warm-started surrogate carries from one training episode to the next."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from simopt.simulation.records import Evaluation

_ROWS = ("x", "y", "losses", "constraints")


class Memory:
    """The ensemble's weights, and a geometric replay: half of the last episode, a quarter of the one before."""

    def __init__(self, weights: dict[str, Tensor] | None = None, replay: Sequence[Evaluation] = ()) -> None:
        self.weights, self.replay = weights, list(replay)

    def absorb(self, weights: dict[str, Tensor], history: Sequence[Evaluation]) -> None:
        """Take the end of an episode whose ``history`` began with this replay."""
        self.weights = {name: value.detach().cpu().clone() for name, value in weights.items()}
        self.replay = [
            replace(e, failures=e.failures // 2, **{n: getattr(e, n)[: len(e.losses) // 2].copy() for n in _ROWS})
            for e in history
            if len(e.losses) > 1
        ]

    def state(self) -> dict[str, Any]:
        """Tensors and numbers only, so that a checkpoint loads with ``weights_only=True``."""
        replay = [
            {name: torch.tensor(getattr(e, name)) for name in ("design", *_ROWS)}
            | {"value": e.value, "failures": e.failures}
            for e in self.replay
        ]
        return {"weights": self.weights, "replay": replay}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Memory":
        fields: Any = (
            {k: v.cpu().numpy() if isinstance(v, Tensor) else v for k, v in e.items()} for e in state["replay"]
        )
        return cls(state["weights"], [Evaluation(**values) for values in fields])
