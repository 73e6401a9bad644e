"""What a policy is made for, and the search that it steers."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import torch

from simopt.errors import unknown
from simopt.methods.auto.local import LocalSearch
from simopt.methods.surrogate.papers import box_search
from simopt.methods.surrogate.search import SurrogateSearch
from simopt.policy import general
from simopt.policy.actor import Actor
from simopt.policy.episode import Rules
from simopt.policy.gate import EXTRA_OBSERVATIONS, LEANING, Choose, LearnedGate
from simopt.policy.memory import Memory
from simopt.problem import Problem
from simopt.surrogates.settings import SurrogateSettings

Kind = Literal["when", "epsilon", "warm", "general"]


@dataclass(frozen=True)
class Spec:
    """The hyperparameters that a trained actor cannot be used without."""

    kind: Kind
    dimension: int
    width: int
    surrogate: SurrogateSettings
    rules: Rules

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise unknown("kind of policy", self.kind, get_args(Kind))

    @classmethod
    def from_hyperparameters(cls, saved: dict[str, Any]) -> "Spec":
        surrogate, rules = SurrogateSettings(**saved["surrogate"]), Rules(**saved["rules"])
        return cls(saved["kind"], saved["dimension"], saved["width"], surrogate, rules)

    @property
    def observations(self) -> int:
        return general.OBSERVATIONS if self.kind == "general" else EXTRA_OBSERVATIONS + self.dimension

    @property
    def sizes(self) -> int:
        return {"when": 0, "general": 2}.get(self.kind, 1)

    def actor(self, call_probability: float = 0.5) -> Actor:
        return Actor(
            self.observations,
            self.sizes,
            self.width,
            call_probability,
            () if self.kind == "general" else LEANING,
        )

    def search(
        self,
        problem: Problem,
        rng: np.random.Generator,
        choose: Choose,
        memory: Memory,
        patience: int | None = None,
        device: torch.device | str = "cpu",
    ) -> SurrogateSearch:
        if self.kind == "general":
            auto = LocalSearch(problem, rng)
            auto.gate = general.GeneralGate(auto, choose)
            return auto
        search = box_search(
            problem,
            rng,
            lambda box, model: LearnedGate(choose, model, self.rules, patience),
            self.surrogate,
            warm=self.kind == "warm",
            weights=memory.weights,
            device=device,
        )
        search.history += memory.replay
        return search
