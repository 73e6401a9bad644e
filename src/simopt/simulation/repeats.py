"""Noticing that copies of a simulator draw the same random numbers, which makes intervals too narrow."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simopt.simulation.records import Job

FALSE_ALARM = 1e-5
"""The chance that one test takes independent outputs for repeats."""
MAX_DESIGNS = 64
MAX_VALUES = 50_000
"""Outputs are kept for so many of the latest designs, and up to so many from each copy at each."""
MIN_VALUES = 8
"""At fewer outputs of a design, no repeat is too unlikely for chance."""
WARNING = (
    "Workers repeated each other's random numbers, so the samples are not independent and the interval is too narrow. "
    "The simulator has a generator of its own that starts alike on every worker: draw from the rng that it is given, "
    "or seed its generator from that in every run."
)

Symbols = NDArray[np.int64]


class Trace(NamedTuple):
    """Which copy of the simulator made a run, and the streams of its own that it drew from for the first time."""

    copy: str
    streams: tuple[bytes, ...]


@dataclass
class _Design:
    outputs: dict[str, list[NDArray[np.float64]]] = field(default_factory=lambda: defaultdict(list))
    counts: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    tested: int = 0

    def test(self) -> bool:
        total = sum(self.counts.values())
        if total == self.tested or total < MIN_VALUES or len(self.outputs) < 2:
            return False
        self.tested = total
        return are_repeats([np.concatenate(parts) for parts in self.outputs.values()])


class Repeats:
    """Watches the runs of one optimisation.

    Generators that a worker can see tell of a repeat exactly. For others, such as those of compiled code, the outputs
    that different copies gave at the same design are compared.
    """

    def __init__(self) -> None:
        self.found = False
        self._streams: set[tuple[bytes, bytes]] = set()
        self._designs: dict[bytes, _Design] = {}

    def is_repeat(self, job: Job, trace: Trace) -> bool:
        """Whether the run drew from a stream that an earlier run of its design did."""
        streams = {(_key(job), stream) for stream in trace.streams}
        repeated = not streams.isdisjoint(self._streams)
        self._streams |= streams
        return repeated

    def add(self, job: Job, trace: Trace, output: Any) -> None:
        """Outputs that depend on inputs are left out: whether they are equal says nothing of the noise."""
        if self.found or job.x.size or (values := _numbers(output, job.samples)) is None:
            return
        design = self._designs.pop(_key(job), _Design())
        self._designs[_key(job)] = design  # now the latest
        if design.counts[trace.copy] < MAX_VALUES:
            design.outputs[trace.copy].append(values[:MAX_VALUES])
            design.counts[trace.copy] += len(values[:MAX_VALUES])
        if len(self._designs) > MAX_DESIGNS:
            self.found = self._designs.pop(next(iter(self._designs))).test()

    def test(self) -> bool:
        self.found = self.found or any(design.test() for design in self._designs.values())
        return self.found


def _key(job: Job) -> bytes:
    return bytes([job.fidelity]) + job.psi.tobytes()


def _numbers(output: Any, samples: int) -> NDArray[np.float64] | None:
    """A number for each sample that changes with any of its outputs, or None for output of an unusual form."""
    try:
        columns = list(output.values()) if isinstance(output, Mapping) else [output]
        table = np.column_stack([np.asarray(column, np.float64).reshape(samples, -1) for column in columns])
    except (TypeError, ValueError, RuntimeError):
        return None
    table = table[np.isfinite(table).all(axis=1)]
    return (table * np.sqrt(np.arange(1, table.shape[1] + 1))).sum(axis=1)


def are_repeats(sequences: Sequence[NDArray[np.float64]]) -> bool:
    """Whether sequences agree with each other more than independent draws from one distribution would."""
    _, symbols, counts = np.unique(np.concatenate(sequences), return_inverse=True, return_counts=True)
    if not 1 < len(counts) < len(symbols):
        return False
    owners = np.repeat(np.arange(len(sequences)), [len(sequence) for sequence in sequences])
    collision = _pairs(counts) / _pairs(np.array([len(symbols)]))
    return _lack_own_ties(symbols, owners, collision) or _share_a_stretch(symbols, owners, collision)


def _pairs(counts: Symbols) -> float:
    return float(counts @ (counts - 1.0)) / 2


def _lack_own_ties(symbols: Symbols, owners: Symbols, collision: float) -> bool:
    """Equal values fall within a sequence as readily as between two. This tells on many short sequences.

    The count of ties within sequences is held against the Chernoff bound on the lower tail of a Poisson count.
    """
    expected = collision * _pairs(np.bincount(owners))
    ties = _pairs(np.unique(owners * len(symbols) + symbols, return_counts=True)[1])
    surprise = expected - ties + (ties * math.log(ties / expected) if ties else 0.0)
    return ties < expected and surprise > -math.log(FALSE_ALARM)


def _share_a_stretch(symbols: Symbols, owners: Symbols, collision: float) -> bool:
    """Two sequences agree for L values in a row with chance collision**L at each pair of places (Erdős and Rényi's
    law of the longest run). This tells on long sequences, also of counts.

    Stretches are named by prefix doubling, as for a suffix array (Manber and Myers, 1993).
    """
    places = _pairs(np.array([len(symbols)])) - _pairs(np.bincount(owners))
    length = math.ceil(math.log(FALSE_ALARM / max(places, 1)) / math.log(collision))
    if length > np.bincount(owners).max():
        return False
    names, named = symbols, 1
    while named < length:
        step = min(named, length - named)
        names = np.unique(names[:-step] * len(symbols) + names[step:], return_inverse=True)[1]
        named += step
    whole = owners[: len(names)] == owners[length - 1 :]
    names, owners = names[whole], owners[: len(whole)][whole]
    return len(np.unique(names * len(symbols) + owners)) > len(np.unique(names))
