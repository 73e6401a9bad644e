"""The problems that a policy is trained, validated and tested on, and the workers that simulate them."""

import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import numpy as np

from simopt import testbed
from simopt.policy.identity import Origin, family_digest
from simopt.problem import Problem
from simopt.problem.arrays import as_count
from simopt.problem_file import open_family
from simopt.simulation.executors import open_executor

STAGES = ("train", "val", "test")


class Episodes:
    """A batch: the episodes of one iteration, validation or test."""

    def __init__(self, problems: "Problems", stage: str) -> None:
        self.problems, self.family, self.stage = problems, problems.family, stage
        self.count = problems.counts[STAGES.index(stage)]

    def seeds(self, iteration: int) -> list[int]:
        """New in each training iteration, fixed otherwise. Above 2**32, so no benchmark's seed is among them."""
        stream = [self.problems.seed, STAGES.index(self.stage), iteration * (self.stage == "train")]
        return [int(seed) for seed in np.random.default_rng(stream).integers(2**32, 2**62, self.count)]


class _Loader:
    """The one batch of an epoch. A DataLoader would have Lightning advise on its workers and its sampler."""

    def __init__(self, batch: Episodes) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Episodes]:
        yield self.batch


class Problems(lightning.LightningDataModule):
    """An epoch is one batch: the episodes of one PPO iteration, shared among the devices.

    A problem file's simulator runs on workers, with the file's ``timeout``, ``retries``, ``parallel`` and
    ``cluster``, as it does in ``optimize``. Each device has workers of its own. A built-in problem runs in the
    training process, unless workers are asked for.

    Args:
        problem: A built-in problem or family, or the path of a problem file with a target.
        episodes: Episodes in a training iteration.
        val_episodes: Episodes in a validation, the same each time.
        test_episodes: Episodes in a test, none of them seen in training or validation.
        workers: Local processes that run the simulator. A problem file gets one by default.
        scheduler: The address of a Dask scheduler whose workers run the simulator.
        parallel: The most jobs to keep running, in place of the problem file's.

    Example:
        >>> data = Problems("rosenbrock_family", episodes=32)
        >>> lightning.Trainer(max_epochs=10).fit(ActorCritic(data.dimension), data)
    """

    def __init__(
        self,
        problem: str | os.PathLike = "three_hump_family",
        episodes: int = 16,
        val_episodes: int = 32,
        test_episodes: int = 32,
        workers: int | None = None,
        scheduler: str | None = None,
        parallel: int | None = None,
    ) -> None:
        super().__init__()
        counts = {"episodes": episodes, "val_episodes": val_episodes, "test_episodes": test_episodes}
        counts = {name: as_count(count, f"data.{name}") for name, count in counts.items()}
        self.counts = list(counts.values())
        self.workers = None if workers is None else as_count(workers, "data.workers")
        self.parallel = None if parallel is None else as_count(parallel, "data.parallel")
        self.scheduler = scheduler
        self.family = open_family(problem)
        self.problem = str(problem if testbed.is_built_in(problem) else Path(problem).resolve())
        self.dimension = self.family.member(0).space.dimension
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0))  # where seed_everything leaves it
        self.origin = Origin(
            self.family.name, {"problem": self.problem} | counts, family_digest(self.family), self.seed
        )
        self._opened: tuple[contextlib.ExitStack, Executor | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A family is made of closures, so a process that a Trainer spawns opens it again."""
        return vars(self) | {"family": None, "_opened": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, family=open_family(state["problem"]))

    def executor(self) -> Executor | None:
        """Where the simulator runs, or None for this process. Workers start at the first use, and end at teardown."""
        if self._opened is None:
            problem, workers, stack = self.with_limits(self.family.member(0)), self.workers, contextlib.ExitStack()
            chosen = workers or self.scheduler or problem.parallel or problem.cluster
            if not chosen and testbed.is_built_in(self.problem):
                return None
            opened = open_executor(problem, None, workers if chosen else 1, self.scheduler)
            self._opened = stack, stack.enter_context(opened)
        return self._opened[1]

    def with_limits(self, problem: Problem) -> Problem:
        return problem if self.parallel is None else replace(problem, parallel=self.parallel)

    def teardown(self, stage: str | None = None) -> None:
        opened, self._opened = self._opened, None
        if opened is not None:
            opened[0].close()

    def on_exception(self, exception: BaseException) -> None:
        self.teardown()

    def train_dataloader(self) -> _Loader:
        return _Loader(Episodes(self, "train"))

    def val_dataloader(self) -> _Loader:
        return _Loader(Episodes(self, "val"))

    def test_dataloader(self) -> _Loader:
        return _Loader(Episodes(self, "test"))
