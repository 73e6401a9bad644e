"""Counting what has been spent."""

import math
from collections.abc import Iterable, Sequence

from simopt.problem import Allowance, Problem
from simopt.simulation.records import Evaluation, Request


class Meter:
    """Totals of samples, distinct designs and failed samples.

    A sample of a cheaper fidelity counts at its cost, and only designs of the real simulator are counted.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.failures = 0
        self.real_samples = 0
        """Samples of the real simulator alone."""
        self._cost = 0.0
        self._seen: set[bytes] = set()

    @property
    def samples(self) -> int:
        return math.ceil(self._cost - 1e-6)

    @property
    def designs(self) -> int:
        return len(self._seen)

    def add(self, evaluations: Sequence[Evaluation]) -> None:
        ran = [e for e in evaluations if e.failures or not e.failed]
        self._seen |= self._keys(ran)
        for evaluation in ran:
            samples = len(evaluation.losses) + evaluation.failures
            self._cost += samples * self.problem.cost_at(evaluation.fidelity)
            self.real_samples += 0 if evaluation.fidelity else samples
            self.failures += evaluation.failures

    def affords(self, requests: Sequence[Request], left: Allowance) -> bool:
        cost = sum(len(request.x) * self.problem.cost_at(request.fidelity) for request in requests)
        return cost <= left.samples + 1e-9 and len(self._keys(requests) - self._seen) <= left.designs

    def _keys(self, items: Iterable[Request | Evaluation]) -> set[bytes]:
        return {(self.problem.space.to_psi(item.design) + 0.0).tobytes() for item in items if not item.fidelity}
