"""Showing a run while it goes: a progress bar, and TensorBoard."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from simopt.problem import Array, Budget
from simopt.simulation.meter import Meter

FLUSH_SECONDS = 2
LOG_SECONDS = 30
"""Between the lines of progress in a log file."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A run after a call, as a ``callback`` sees it.

    Attributes:
        psi: The design that the run recommends so far.
        params: The same by name.
        value: The simulated value nearest to it, which is a rough guide; NaN if there is none.
        samples: Samples spent.
        designs: Distinct designs simulated.
    """

    psi: Array
    params: dict[str, Any]
    value: float
    samples: int
    designs: int


@dataclass(frozen=True)
class Progress:
    """What watchers see after a call. ``estimate`` is the snapshot's value, if the call was one of the search."""

    snapshot: Snapshot
    meter: Meter
    estimate: float | None
    searching: bool
    constraints: dict[str, float]
    diagnostics: Callable[[], dict[str, float]]

    @property
    def params(self) -> dict[str, float]:
        """With a number for each category."""
        return dict(zip(self.snapshot.params, self.snapshot.psi.tolist(), strict=True))


class Watcher:
    def job_ended(self, samples: float) -> None:
        pass

    def call_ended(self, progress: Progress) -> None:
        pass

    def close(self) -> None:
        pass


class Callback(Watcher):
    """Calls the user's function after each call of the search. ``stop`` is called if that raises StopIteration."""

    def __init__(self, function: Callable[[Snapshot], object], stop: Callable[[], None]) -> None:
        self.function: Callable[[Snapshot], object] | None = function
        self.stop = stop

    def call_ended(self, progress: Progress) -> None:
        if progress.searching and self.function is not None:
            try:
                self.function(progress.snapshot)
            except StopIteration:
                self.function = None
                self.stop()


class Bar(Watcher):
    """Spend and the current estimate, on standard error: a bar on a terminal, and an occasional line in a log."""

    def __init__(self, budget: Budget, objective: str, spent: int) -> None:
        self.budget, self.objective, self._spent = budget, objective, float(spent)
        self._bar = tqdm(total=budget.samples, initial=spent, unit=" samples", miniters=1, disable=None)
        self._estimate = self._state = ""
        self._logged = time.monotonic()

    def job_ended(self, samples: float) -> None:
        self._spent += samples
        if not self._bar.disable:
            self._bar.update(int(self._spent) - self._bar.n)
        elif time.monotonic() - self._logged >= LOG_SECONDS:
            self._logged = time.monotonic()
            print(f"{_of(int(self._spent), self.budget.samples)} samples, {self._state}", file=sys.stderr, flush=True)

    def call_ended(self, progress: Progress) -> None:
        meter = progress.meter
        if progress.estimate is not None:
            self._estimate = f", {self.objective} ~ {progress.estimate:.5g}"
        failures = f", {meter.failures} failed" if meter.failures else ""
        self._state = f"{_of(meter.designs, self.budget.designs)} designs{failures}{self._estimate}"
        self._bar.set_postfix_str(self._state, refresh=False)

    def close(self) -> None:
        self._bar.close()


def _of(spent: int, limit: int | None) -> str:
    return f"{spent:,}/{limit:,}" if limit else f"{spent:,}"


class Board(Watcher):
    """TensorBoard curves against the samples spent. Writes the events itself, which needs no torch."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()  # a simulator may change the working folder
        self._writer: Any = None

    def call_ended(self, progress: Progress) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.compat.proto.summary_pb2 import Summary
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        meter = progress.meter
        figures: dict[str, float] = {"spent/designs": meter.designs, "spent/failures": meter.failures}
        figures |= {} if progress.estimate is None else {"objective/estimate": progress.estimate}
        figures |= {f"parameters/{name}": value for name, value in progress.params.items()}
        figures |= {f"constraints/{name}": value for name, value in progress.constraints.items()}
        figures |= {f"surrogate/{name}": value for name, value in progress.diagnostics().items()}
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in figures.items()])
        self._writer = self._writer or EventFileWriter(str(self.folder), flush_secs=FLUSH_SECONDS)
        self._writer.add_event(Event(wall_time=time.time(), step=meter.samples, summary=summary))

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
