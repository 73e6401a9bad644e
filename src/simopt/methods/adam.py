"""Adam in NumPy, for methods that have no other use for torch."""

import numpy as np

from simopt.problem import Array

FIRST_DECAY, SECOND_DECAY, FLOOR = 0.9, 0.999, 1e-8


class Adam:
    """Kingma and Ba (2014), with torch's defaults. ``rate`` may be changed between steps."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._steps = 0
        self._mean: Array | float = 0.0
        self._square: Array | float = 0.0

    def step(self, gradient: Array) -> Array:
        """The change to add to the parameters: downhill, and about ``rate`` long in each coordinate."""
        self._steps += 1
        self._mean = FIRST_DECAY * self._mean + (1 - FIRST_DECAY) * gradient
        self._square = SECOND_DECAY * self._square + (1 - SECOND_DECAY) * gradient**2
        mean = self._mean / (1 - FIRST_DECAY**self._steps)
        square = self._square / (1 - SECOND_DECAY**self._steps)
        return np.asarray(-self.rate * mean / (np.sqrt(square) + FLOOR))
