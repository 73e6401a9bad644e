"""Adam on a gradient that is estimated from each call's scores."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.adam import MOMENTUM, Adam
from simopt.methods.population import PopulationSearch
from simopt.methods.scores import Penalty
from simopt.problem import Allowance, Array, Problem
from simopt.problem.arrays import as_count, as_number
from simopt.simulation.records import Evaluation

MIN_STEPS = 30
REACH, MAX_RATE = 10.0, 0.5
MEMORY = 0.9
MOMENTUM_SHARE = 0.1
STAGE = 10


def positive(value: float, option: str) -> float:
    """``value``, if it is a finite number above zero."""
    if not 0 < (number := as_number(value, f"The option {option}")) < math.inf:
        raise SimoptError(f"The option {option} is {number:g}. Give a finite number above zero.")
    return number


class Descent(PopulationSearch):
    """One call, one gradient and one Adam step at a time, on the penalised scores of ``Penalty``.

    With an endless allowance a call has the method's full size and the rate is constant, as in the papers. A
    small one is cut into about 30 calls, with a rate (at most 0.5) at which they cover a few search units and
    a momentum that spans a tenth of them. Over the second half the rate falls linearly, so the steps settle.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        designs: int,
        samples: int | None,
        rate: float | None,
    ) -> None:
        super().__init__(problem, rng, samples)
        self.designs = as_count(designs, "The option designs", 2)
        self.rate = problem.settings.rate if rate is None else positive(rate, "rate")
        self.penalty = Penalty(len(problem.constraints))
        self._adam = Adam(self.rate)
        self._steps = 0
        self.steps_left = 1.0
        """The calls that the allowance still pays for, the current one included."""
        self._length = 0.0

    @abstractmethod
    def gradient(self, scores: Array) -> Array:
        """The estimate from the scores of the last population."""

    def rescaled(self, gradient: Array) -> Array:
        """The gradient in the units in which ``apply`` takes its step."""
        return gradient

    def apply(self, change: Array) -> None:
        """Add a step, which has the shape of the gradient."""
        self.move(self.centre + change)

    def size(self, left: Allowance) -> int:
        """The number of designs in the next population, at least two."""
        room = self.room(left)
        share = max(4, room // max(1, MIN_STEPS - self._steps) - self.extra)
        size = max(2, min(self.designs, share, room - self.extra))
        self.steps_left = max(1.0, room / (size + self.extra))
        return size

    def update(self, evaluations: Sequence[Evaluation], centre: Evaluation | None) -> None:
        steps = self._steps + self.steps_left
        self.penalty.adapt([e for e in evaluations if not e.fidelity], min(STAGE, math.ceil(steps / 20)))
        gradient = self.rescaled(self.gradient(self.penalty.scores(evaluations)))
        self._steps += 1
        # In units of its recent length: Adam's floor and long memory would tie the steps to the objective's
        # units, and to the steepest slope ever met.
        length = math.hypot(*gradient)
        self._length = max(length, MEMORY * self._length)
        if self._length:
            rate = max(self.rate, min(MAX_RATE, REACH / steps))
            self._adam.rate = rate * min(1.0, 2 * self.steps_left / steps)
            self._adam.momentum = min(MOMENTUM, 1 - 1 / max(1.0, MOMENTUM_SHARE * steps))
            self.apply(self._adam.step(gradient / self._length))

    def resume(self, spread: Array, calls: int) -> None:
        self._steps = calls

    def diagnostics(self) -> dict[str, float]:
        return {"rate": float(self._adam.rate)}
