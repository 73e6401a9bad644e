"""What a run may spend."""

import math
from dataclasses import dataclass

from simopt.errors import SimoptError
from simopt.problem.arrays import as_count, as_number

DESIGNS_PER_PARAMETER = 10
"""The usual size of a computer experiment (Loeppky, Sacks and Welch 2009). A budget with fewer is short."""

USUAL_DESIGNS, USUAL_SAMPLES = 300, 100
"""The designs of a run, and the samples at each, where the budget does not say."""


@dataclass(frozen=True)
class Budget:
    """Hard limits on a whole run, the final check included. None is no limit."""

    samples: int | None = None
    designs: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("samples", 4), ("designs", 2)):
            if (limit := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_count(limit, f"The budget of {name}", least))
        if self.seconds is not None:
            object.__setattr__(self, "seconds", as_number(self.seconds, "The budget of seconds"))
            if not 0 < self.seconds < math.inf:
                raise SimoptError(f"The budget of seconds must be above zero, but got {self.seconds:g}.")

    def or_else(self, default: "Budget") -> "Budget":
        """This budget, or ``default`` if it sets no limit at all."""
        return default if self == Budget() else self


@dataclass(frozen=True)
class Allowance:
    """What a method may still spend: samples, and designs that it has not simulated yet."""

    samples: int
    designs: int

    @property
    def per_design(self) -> int:
        """The samples per design at which both run out together."""
        return max(1, self.samples // max(1, self.designs))
