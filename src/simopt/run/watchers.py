"""Showing a run while it goes: a progress bar, and TensorBoard."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from simopt.problem import Budget
from simopt.simulation.meter import Meter


@dataclass(frozen=True)
class Progress:
    """A run after a call. ``estimate`` is the simulated value nearest to the recommendation, if there is one."""

    meter: Meter
    params: dict[str, float]
    estimate: float | None
    diagnostics: Callable[[], dict[str, float]]


class Watcher:
    def job_ended(self, samples: float) -> None:
        pass

    def call_ended(self, progress: Progress) -> None:
        pass

    def close(self) -> None:
        pass


class Bar(Watcher):
    """Spend and the current estimate, on standard error. In a log file it moves only twice a minute."""

    def __init__(self, budget: Budget, objective: str, spent: int) -> None:
        self.budget, self.objective, self._spent = budget, objective, float(spent)
        interval = 0.1 if sys.stderr.isatty() else 30
        self.bar = tqdm(total=budget.samples, initial=spent, unit=" samples", mininterval=interval, miniters=1)
        self._estimate = ""

    def job_ended(self, samples: float) -> None:
        self._spent += samples
        self.bar.update(int(self._spent) - self.bar.n)

    def call_ended(self, progress: Progress) -> None:
        meter = progress.meter
        if progress.estimate is not None:
            self._estimate = f", {self.objective} ~ {progress.estimate:.5g}"
        designs = f"{meter.designs}/{self.budget.designs}" if self.budget.designs else meter.designs
        failures = f", {meter.failures} failed" if meter.failures else ""
        self.bar.set_postfix_str(f"{designs} designs{failures}{self._estimate}", refresh=False)
        self._spent = meter.samples
        self.job_ended(0)

    def close(self) -> None:
        self.bar.close()


class Board(Watcher):
    """TensorBoard curves against the samples spent. Writes the events itself, which needs no torch."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._writer: Any = None

    def call_ended(self, progress: Progress) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.compat.proto.summary_pb2 import Summary
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        meter = progress.meter
        figures: dict[str, float] = {"spent/designs": meter.designs, "spent/failures": meter.failures}
        figures |= {} if progress.estimate is None else {"objective/estimate": progress.estimate}
        figures |= {f"parameters/{name}": value for name, value in progress.params.items()}
        figures |= {f"surrogate/{name}": value for name, value in progress.diagnostics().items()}
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in figures.items()])
        self._writer = self._writer or EventFileWriter(str(self.folder))
        self._writer.add_event(Event(wall_time=time.time(), step=meter.samples, summary=summary))
        self._writer.flush()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
