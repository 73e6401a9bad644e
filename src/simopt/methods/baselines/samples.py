"""The samples per design of a method that asks for one design at a time."""

from simopt.problem import Allowance, Problem
from simopt.problem.arrays import as_count

USEFUL_DESIGNS = 300


class SampleRule:
    """``samples`` if it is given, and otherwise the allowance's share.

    A budget of thousands of designs with a sample each suits neither interpolation nor a Gaussian process.
    Each then gets up to as many samples as a population has designs, while 300 designs remain possible.
    """

    def __init__(self, problem: Problem, samples: int | None) -> None:
        self._fixed = None if samples is None else as_count(samples, "The option samples")
        self._population = problem.designs_per_call
        self._least = 1

    def __call__(self, left: Allowance) -> int:
        self._least = max(self._least, min(self._population, left.samples // USEFUL_DESIGNS))
        return self._fixed or max(left.per_design, min(self._least, left.samples))
