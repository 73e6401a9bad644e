"""Counting what has been spent."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request

KEYS_KEPT = 4_096
_SLACK = 1e-6  # fidelities' costs do not add up exactly


class Meter:
    """Totals of samples, distinct designs and failed samples.

    A sample of a cheaper fidelity counts at its cost, and only designs of the real simulator are counted.
    Requests that are still being simulated count towards the ``committed`` totals alone.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.failures = 0
        self.real_samples = 0
        """Samples of the real simulator alone."""
        self._cost = self._pending_cost = 0.0
        self._seen: set[bytes] = set()
        self._pending: Counter[bytes] = Counter()
        self._key = lru_cache(KEYS_KEPT)(lambda raw: (problem.space.to_psi(np.frombuffer(raw)) + 0.0).tobytes())

    @property
    def samples(self) -> int:
        return math.ceil(self._cost - _SLACK)

    @property
    def designs(self) -> int:
        return len(self._seen)

    @property
    def committed_samples(self) -> int:
        return math.ceil(self._cost + self._pending_cost - _SLACK)

    @property
    def committed_designs(self) -> int:
        return len(self._seen) + len(self._pending)

    def key(self, design: Array) -> bytes:
        """The same for all designs that the simulator cannot tell apart."""
        return self._key(np.asarray(design, dtype=np.float64).tobytes())

    def knows(self, design: Array) -> bool:
        """Whether simulating ``design`` would add nothing to the count of designs."""
        return (key := self.key(design)) in self._seen or key in self._pending

    def add(self, evaluations: Sequence[Evaluation]) -> None:
        ran = [e for e in evaluations if e.failures or not e.failed]
        for evaluation in ran:
            self.charge(evaluation, len(evaluation.losses) + evaluation.failures)
            self.failures += evaluation.failures

    def charge(self, item: Request | Evaluation, samples: int) -> None:
        """Count samples at a design, whether or not they gave anything."""
        self._cost += samples * self.problem.cost_at(item.fidelity)
        if not item.fidelity:
            self.real_samples += samples
            self._seen.add(key := self.key(item.design))
            self._pending.pop(key, None)

    def commit(self, requests: Sequence[Request]) -> None:
        """Set aside what these requests will cost."""
        self._pending_cost += self._cost_of(requests)
        self._pending.update(key for key in self._keys(requests) if key not in self._seen)

    def release(self, requests: Sequence[Request]) -> None:
        """Undo ``commit``, once the requests have been simulated or given up."""
        self._pending_cost -= self._cost_of(requests)
        for key in self._keys(requests):
            if self._pending[key] > 1:
                self._pending[key] -= 1
            else:
                self._pending.pop(key, None)

    def affords(self, requests: Sequence[Request], left: Allowance) -> bool:
        new = sum(key not in self._seen and key not in self._pending for key in self._keys(requests))
        return self._cost_of(requests) <= left.samples + 1e-9 and new <= left.designs

    def _cost_of(self, requests: Iterable[Request]) -> float:
        return sum(len(request.x) * self.problem.cost_at(request.fidelity) for request in requests)

    def _keys(self, requests: Iterable[Request]) -> set[bytes]:
        return {self.key(request.design) for request in requests if not request.fidelity}
