"""Adam in NumPy, for methods that have no other use for torch."""

import numpy as np

from simopt.problem import Array

MOMENTUM, SECOND_DECAY, FLOOR = 0.9, 0.999, 1e-8


class Adam:
    """Kingma and Ba (2014), with torch's defaults. ``rate`` and ``momentum`` may change between steps."""

    def __init__(self, rate: float) -> None:
        self.rate, self.momentum = rate, MOMENTUM
        self._weight = 0.0
        self._steps = 0
        self._mean: Array | float = 0.0
        self._square: Array | float = 0.0

    def step(self, gradient: Array) -> Array:
        """The change to add to the parameters: downhill, and about ``rate`` long in each coordinate."""
        self._steps += 1
        self._weight = self.momentum * self._weight + (1 - self.momentum)
        self._mean = self.momentum * self._mean + (1 - self.momentum) * gradient
        self._square = SECOND_DECAY * self._square + (1 - SECOND_DECAY) * gradient**2
        mean = self._mean / self._weight
        square = self._square / (1 - SECOND_DECAY**self._steps)
        return np.asarray(-self.rate * mean / (np.sqrt(square) + FLOOR))
