"""The problems that a policy is trained, validated and tested on."""

import os
from typing import Any

import lightning
import numpy as np
from torch.utils.data import DataLoader

from simopt.problem import Family
from simopt.problem.arrays import as_count
from simopt.problem_file import open_family

STAGES = ("train", "val", "test")


class Episodes:
    """A batch: how many episodes of a family to play."""

    def __init__(self, family: Family, count: int, stage: str, seed: int) -> None:
        self.family, self.count, self.stage, self.seed = family, count, stage, seed

    def seeds(self, iteration: int) -> list[int]:
        """New in each training iteration, fixed otherwise. Above 2**32, so no benchmark's seed is among them."""
        rng = np.random.default_rng([self.seed, STAGES.index(self.stage), iteration * (self.stage == "train")])
        return [int(seed) for seed in rng.integers(2**32, 2**62, self.count)]


class Problems(lightning.LightningDataModule):
    """An epoch is one batch: the episodes of one PPO iteration, shared among the devices.

    Args:
        problem: A built-in problem or family, or the path of a problem file with a target.
        episodes: Episodes in a training iteration.
        val_episodes: Episodes in a validation, the same each time.
        test_episodes: Episodes in a test, none of them seen in training or validation.
    """

    def __init__(
        self,
        problem: str = "three_hump_family",
        episodes: int = 16,
        val_episodes: int = 32,
        test_episodes: int = 32,
    ) -> None:
        super().__init__()
        self.family = open_family(problem)
        self.dimension = self.family.member(0).space.dimension
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0))  # where seed_everything leaves it
        counts = {"episodes": episodes, "val_episodes": val_episodes, "test_episodes": test_episodes}
        self.counts = [as_count(count, f"data.{name}") for name, count in counts.items()]

    def _loader(self, stage: str) -> DataLoader[Any]:
        batches: Any = [Episodes(self.family, self.counts[STAGES.index(stage)], stage, self.seed)]
        return DataLoader(batches, batch_size=None)

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")
